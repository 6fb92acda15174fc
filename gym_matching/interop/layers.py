"""A wrapped environment as a tree of layers."""

import copy
from typing import Any, TypeAlias

import gymnasium as gym

from gym_matching.envs.common import MatchingSettings
from gym_matching.envs.training import ExploringStarts

Layer: TypeAlias = Any
"""An environment or a wrapper, single or vector, of Gymnasium or of Stable-Baselines3. They share no base class."""

_LIBRARIES = "gymnasium", "stable_baselines3", "sb3_contrib", "minari", "gym_matching"
_RECORDERS = frozenset(
    """Autoreset DataCollector HumanRendering Monitor RecordEpisodeStatistics RecordVideo RenderCollection VecMonitor
    VecVideoRecorder""".split()  # noqa: SIM905
)


def library_name(layer: Layer) -> str:
    """The name of a layer's class if a library that we know defines it, and so says what it does."""
    return type(layer).__name__ if type(layer).__module__.partition(".")[0] in _LIBRARIES else ""


def is_bare(layer: Layer) -> bool:
    return isinstance(layer, MatchingSettings)


def is_for_training(layer: Layer) -> bool:
    """Whether a layer only records episodes, or starts them for practice. Scoring goes around it."""
    return isinstance(layer, ExploringStarts) or library_name(layer) in _RECORDERS


def is_remote(layer: Layer) -> bool:
    return "remotes" in vars(layer) or "parent_pipes" in vars(layer)


def inner_layers(layer: Layer) -> list[Layer]:
    own = vars(layer)
    if isinstance(layer, gym.Wrapper | gym.vector.VectorWrapper):
        return [layer.env]
    return [own[key] for key in ("venv", "vector_env") if key in own] or list(own.get("envs", ()))


def all_layers(env: Layer) -> list[Layer]:
    """Outermost first."""
    return [env, *(each for inner in inner_layers(env) for each in all_layers(inner))]


def first_path(env: Layer) -> list[Layer]:
    """The layers from `env` down to its first bare environment."""
    return [env, *(first_path(inner[0]) if (inner := inner_layers(env)) else ())]


def copy_attributes(layers: list[Layer], targets: list[Layer]) -> None:
    """Give each target a copy of its layer's attributes. What cannot be copied, such as an open file, is shared."""
    memo = {id(layer): target for layer, target in zip(layers, targets, strict=True)}
    for layer, target in zip(layers, targets, strict=True):
        if is_remote(layer):
            vars(target).update(vars(layer))
            continue
        for name, value in list(vars(layer).items()):
            trial = memo.copy()  # A copy that fails leaves half-made objects in its memo.
            try:
                vars(target)[name] = copy.deepcopy(value, trial)
                memo = trial
            except Exception:
                vars(target)[name] = value


def duplicate(env: Layer) -> Layer:
    """A copy of every layer. `copy.deepcopy` would leave `VecNormalize` without its environment."""
    layers = all_layers(env)
    targets = [object.__new__(type(layer)) for layer in layers]
    copy_attributes(layers, targets)
    return targets[0]
