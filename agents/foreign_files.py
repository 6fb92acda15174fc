"""Recognising files that are plainly not our agents, so that a healthy one is not called damaged.

Nothing here unpickles a file, or runs any code from it.
"""

import json
import zipfile
import zlib
from pathlib import Path

from gym_matching.errors import PolicyError
from gym_matching.model.scenarios import known_name, scenario

from .algorithm import Header

_REMEDY = "Give the --out directory of a training run, or its agent.npz."
_MOST_HEADER_BYTES = 2**26  # A small file must not be able to fill the memory.
_ZIP_START = b"PK"
_PICKLE_START = b"\x80"
_ARRAY_START = b"\x93NUMPY"
_MODEL_SUFFIXES = (".toml", ".json", ".yaml", ".yml")
_TORCH_SUFFIXES = (".pt", ".pth")
_ACTOR_CRITIC_MODULE = "stable_baselines3.common.policies"

# The package and the name of each algorithm of Stable-Baselines3, by the module of its policy's class.
_ALGORITHM_BY_MODULE = {
    "sb3_contrib.common.maskable.policies": ("sb3_contrib", "MaskablePPO"),
    "sb3_contrib.common.recurrent.policies": ("sb3_contrib", "RecurrentPPO"),
    "sb3_contrib.qrdqn.policies": ("sb3_contrib", "QRDQN"),
    "sb3_contrib.ars.policies": ("sb3_contrib", "ARS"),
    "sb3_contrib.tqc.policies": ("sb3_contrib", "TQC"),
    "stable_baselines3.dqn.policies": ("stable_baselines3", "DQN"),
    "stable_baselines3.sac.policies": ("stable_baselines3", "SAC"),
    "stable_baselines3.td3.policies": ("stable_baselines3", "TD3"),
}
# Several algorithms share the plain actor-critic policy. The first of these settings that a file has tells which.
_ALGORITHM_BY_SETTING = {
    "cg_max_steps": ("sb3_contrib", "TRPO"),
    "clip_range": ("stable_baselines3", "PPO"),
    "n_steps": ("stable_baselines3", "A2C"),
}


def _sb3_settings(path: Path) -> Header:
    """The JSON in an archive of Stable-Baselines3. It describes each pickled object in plain text too."""
    try:
        with zipfile.ZipFile(path) as packed, packed.open("data") as member:
            settings = json.loads(member.read(_MOST_HEADER_BYTES))
    except (KeyError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return {}
    return settings if isinstance(settings, dict) else {}


def _attribute(settings: Header, name: str, attribute: str) -> object:
    described = settings.get(name)
    return described.get(attribute) if isinstance(described, dict) else None


def _sb3_algorithm(settings: Header) -> tuple[str, str] | None:
    module = str(_attribute(settings, "policy_class", "__module__"))
    if module == _ACTOR_CRITIC_MODULE:
        return next((algorithm for name, algorithm in _ALGORITHM_BY_SETTING.items() if name in settings), None)
    return _ALGORITHM_BY_MODULE.get(module)


def _likely_environment(settings: Header) -> str:
    """Python for the environment of training. Our environments put their model's name on their action space."""
    fingerprint = _attribute(settings, "action_space", "made_for")
    name = known_name(str(fingerprint[-1])) if isinstance(fingerprint, list) and fingerprint else None
    if not name:
        return "..."
    model = scenario(name)
    bare_shapes = [[model.observation_size(mode)] for mode in ("flat", "edge")]
    if _attribute(settings, "observation_space", "_shape") in bare_shapes:
        return repr(name)
    return f"gm.training_env({name!r}, library='sb3')"


def _sb3_message(path: Path) -> str:
    settings = _sb3_settings(path)
    algorithm = _sb3_algorithm(settings)
    package, name = algorithm or ("stable_baselines3", "PPO")
    comment = "" if algorithm else "  # Or the class that trained it."
    return (
        f"{path} is an agent that Stable-Baselines3 saved, and not one from gym-matching train. Loading it runs code "
        "from the file, so load it yourself, and score it in Python:\n\n"
        "import gym_matching as gm\n"
        f"from {package} import {name}{comment}\n"
        f"env = {_likely_environment(settings)}  # As in training, with its wrappers and any VecNormalize.\n"
        f"agent = {name}.load({str(path)!r})\n"
        "print(gm.evaluate(env, agent))"
    )


def _function_message(path: Path, kind: str) -> str:
    return (
        f"{path} is {kind}, and not an agent from gym-matching train. Load it yourself, and score it in Python as a "
        "function:\n\n"
        "import gym_matching as gm\n"
        "env = ...  # As in training, with its wrappers.\n"
        "def act(observation, action_mask): ...  # Return your agent's action.\n"
        "print(gm.evaluate(env, act))"
    )


def _archive_message(path: Path) -> str:
    with zipfile.ZipFile(path) as packed:
        names = packed.namelist()
    if "header.npy" in names:
        return ""
    if "policy.pth" in names:
        return _sb3_message(path)
    if any(name.endswith("data.pkl") for name in names):
        return _function_message(path, "a file that PyTorch saved")
    if all(name.endswith(".npy") for name in names):
        return f"{path} holds NumPy arrays, but is not a gym-matching agent. {_REMEDY}"
    return f"{path} is a zip archive of other files, and not a gym-matching agent. {_REMEDY}"


def _message(path: Path) -> str:
    """What the file is, or "" if it may be one of ours, whole or damaged."""
    with path.open("rb") as file:
        start = file.read(len(_ARRAY_START))
    if start.startswith(_ZIP_START):
        try:
            return _archive_message(path)
        except (zipfile.BadZipFile, ValueError, RuntimeError, OSError):
            return ""
    if start == _ARRAY_START:
        return f"{path} holds one NumPy array, and is not a gym-matching agent. {_REMEDY}"
    suffix = path.suffix.lower()
    if suffix == ".npz":
        return ""
    if suffix in _TORCH_SUFFIXES:
        return _function_message(path, "a file that PyTorch saved")
    if start.startswith(_PICKLE_START):
        return _function_message(path, "a pickle")
    if suffix in _MODEL_SUFFIXES:
        return f"{path} is not an agent. If it is a model file, give it as the model, and not as a policy. {_REMEDY}"
    return f"{path} is not a gym-matching agent. {_REMEDY}"


def refuse_foreign_file(path: Path) -> None:
    """Raise, with what the file is and how to use it, if it is plainly not one of ours."""
    if path.is_file() and (message := _message(path)):
        raise PolicyError(message)
