"""A wrapped environment as a tree of layers, and borrowing it for an endless run.

An agent plays in the user's own objects, so a wrapper or a function that refers to them sees the right state. Each
layer works on a copy of its attributes meanwhile, and gets its own back afterwards.
"""

import copy
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle
import gymnasium as gym

from gym_matching.errors import PolicyError
from gym_matching.model import AnyModel

_LIBRARIES = "gymnasium", "stable_baselines3", "sb3_contrib", "minari", "gym_matching"
_RECORDERS = frozenset(
    """Autoreset DataCollector HumanRendering Monitor OverloadPractice RecordEpisodeStatistics RecordVideo
    RenderCollection VecMonitor VecVideoRecorder""".split()  # noqa: SIM905
)


def library_name(layer: Any) -> str:
    """The name of a layer's class if a library that we know defines it. A user's class may be named anything."""
    return type(layer).__name__ if type(layer).__module__.partition(".")[0] in _LIBRARIES else ""


def is_bare(layer: Any) -> bool:
    return hasattr(type(layer), "tape")


def is_skipped(layer: Any) -> bool:
    """Whether a layer only ends episodes or records them. An endless run goes around it."""
    return isinstance(layer, gym.wrappers.TimeLimit) or library_name(layer) in _RECORDERS


def _is_remote(layer: Any) -> bool:
    return "remotes" in vars(layer) or "parent_pipes" in vars(layer)


def inner_layers(layer: Any) -> list[Any]:
    own = vars(layer)
    if isinstance(layer, gym.Wrapper | gym.vector.VectorWrapper):
        return [layer.env]
    return [own[key] for key in ("venv", "vector_env") if key in own] or list(own.get("envs", ()))


def all_layers(env: Any) -> list[Any]:
    """Outermost first."""
    return [env, *(each for inner in inner_layers(env) for each in all_layers(inner))]


def first_path(env: Any) -> list[Any]:
    """The layers from `env` down to its first bare environment."""
    return [env, *(first_path(inner[0]) if (inner := inner_layers(env)) else ())]


def _fill(layers: list[Any], targets: list[Any]) -> None:
    """Give each target a copy of its layer's attributes. What cannot be copied, such as an open file, is shared."""
    memo = {id(layer): target for layer, target in zip(layers, targets, strict=True)}
    for layer, target in zip(layers, targets, strict=True):
        for name, value in list(vars(layer).items()):
            try:
                vars(target)[name] = value if _is_remote(layer) else copy.deepcopy(value, trial := memo.copy())
                memo = memo if _is_remote(layer) else trial
            except Exception:
                vars(target)[name] = value


def duplicate(env: Any) -> Any:
    """A copy of every layer. `copy.deepcopy` would leave `VecNormalize` without its environment."""
    layers = all_layers(env)
    targets = [object.__new__(type(layer)) for layer in layers]
    _fill(layers, targets)
    return targets[0]


def packed_with_wrappers(bare: Any) -> bytes | str:
    """In a worker process: a bare environment with all the wrappers around it, or why it cannot be sent."""
    around = [each for each in gc.get_objects() if issubclass(type(each), gym.Wrapper) and vars(each).get("env")]
    outermost = max(
        [bare, *(each for each in around if each.unwrapped is bare)], key=lambda each: len(all_layers(each))
    )
    try:
        with borrowed(outermost, bare.model) as env:
            for layer in filter(is_skipped, all_layers(env)):  # Their files and windows cannot travel.
                vars(layer).update(
                    {name: None for name in ("results_writer", "recorded_frames") if name in vars(layer)}
                )
            return bytes(cloudpickle.dumps(env))
    except Exception as error:  # An error that escapes would end the worker.
        return f"{type(error).__name__}: {error}"


def _brought_home(remote: Any) -> Any:
    """A vector environment in this process, over copies of the workers' environments."""
    ask = remote.env_method if "remotes" in vars(remote) else remote.call
    makers = []
    for packed in ask("packed_with_wrappers"):
        if isinstance(packed, str):
            raise PolicyError(f"The workers' environments cannot be copied ({packed}). Pass one made in this process.")
        makers.append(lambda packed=packed: cloudpickle.loads(packed))
    if "remotes" not in vars(remote):
        return gym.vector.SyncVectorEnv(makers, autoreset_mode=remote.metadata["autoreset_mode"])
    from stable_baselines3.common.vec_env import DummyVecEnv

    return DummyVecEnv(makers)  # type: ignore[arg-type]


def _endless(layer: Any, model: AnyModel, invalid_action: str | None) -> Any:
    """Set a layer, and those inside it, to run without end and to learn nothing."""
    layer = _brought_home(layer) if _is_remote(layer) else layer
    own, inner = vars(layer), [_endless(each, model, invalid_action) for each in inner_layers(layer)]
    if is_bare(layer):
        layer.make_endless(model, invalid_action)
    for key in own.keys() & {"env", "venv"} if inner else ():
        own[key] = inner[0]
    if is_skipped(layer):
        own.update(
            {name: getattr(inner[0], name) for name in ("reset", "step", "step_wait") if hasattr(inner[0], name)}
        )
    for flag in own.keys() & {"training", "_update_running_mean"} if own.keys() & {"obs_rms", "ret_rms"} else ():
        own[flag] = False
    if "_seeds" in own:  # Stable-Baselines3 keeps seeds and options for the next reset.
        layer._reset_seeds()
        layer._reset_options()
    return layer


@contextmanager
def borrowed(env: Any, model: AnyModel, invalid_action: str | None = None) -> Iterator[Any]:
    """`env` on the rates and costs of `model`, with no time limit, no recording and frozen normalisers."""
    layers = all_layers(env)
    saved = [vars(layer).copy() for layer in layers]
    try:
        _fill(layers, layers)
        yield _endless(env, model, invalid_action)
    finally:
        for layer, attributes in zip(layers, saved, strict=True):
            vars(layer).clear()
            vars(layer).update(attributes)
