"""Walking and copying a wrapped environment. It is a tree of layers, which branches at a vector environment."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias, TypeGuard

import gymnasium as gym

from gym_matching.envs.single import MatchingEnv
from gym_matching.envs.training import ExploringStarts
from gym_matching.envs.vector import MatchingVectorEnv
from gym_matching.interop.libraries import RECORDERS, SB3VecEnv, is_exactly

Layer: TypeAlias = gym.Env | gym.vector.VectorEnv | SB3VecEnv
"""An environment or a wrapper, single or vector, of Gymnasium or of Stable-Baselines3."""

BareEnv: TypeAlias = MatchingEnv | MatchingVectorEnv
"""One of our environments, without wrappers."""


def is_bare(layer: Layer) -> TypeGuard[BareEnv]:
    return isinstance(layer, BareEnv)


def is_for_training(layer: Layer) -> bool:
    """Whether a layer only records episodes, or gives them exploring starts. Evaluation bypasses such a layer."""
    return isinstance(layer, ExploringStarts) or is_exactly(layer, *RECORDERS)


def has_workers(layer: Layer) -> bool:
    """Whether this is a vector environment over worker processes: an `AsyncVectorEnv` or a `SubprocVecEnv`."""
    return isinstance(layer, gym.vector.AsyncVectorEnv) or "remotes" in vars(layer)


def single_observation_space(env: Layer) -> gym.Space:
    """The observation space of one row."""
    return env.single_observation_space if isinstance(env, gym.vector.VectorEnv) else env.observation_space


def single_action_space(env: Layer) -> gym.Space:
    """The action space of one row."""
    return env.single_action_space if isinstance(env, gym.vector.VectorEnv) else env.action_space


def inner_layers(layer: Layer) -> list[Layer]:
    """The layers directly inside this one, in this process."""
    if isinstance(layer, gym.Wrapper | gym.vector.VectorWrapper):
        return [layer.env]
    # A `VecEnvWrapper` forwards unknown attributes inward, so `hasattr` would not say which layer has one.
    attributes = vars(layer)
    wrapped = [attributes[name] for name in ("venv", "vector_env") if name in attributes]
    return wrapped or list(attributes.get("envs", ()))


def all_layers(env: Layer) -> list[Layer]:
    """Every layer of the tree, outermost first."""
    layers = [env]
    for inner in inner_layers(env):
        layers += all_layers(inner)
    return layers


def layers_of_first_row(env: Layer) -> list[Layer]:
    """The layers from `env` down to its first bare environment."""
    layers = [env]
    while inner := inner_layers(layers[-1]):
        layers.append(inner[0])
    return layers


def copy_attributes(layers: list[Layer], targets: list[Layer]) -> None:
    """Give each target a deep copy of its layer's attributes. What cannot be copied, such as a file, is shared."""
    # References between the layers become references between the targets.
    memo = {id(layer): target for layer, target in zip(layers, targets, strict=True)}
    for layer, target in zip(layers, targets, strict=True):
        if has_workers(layer):
            vars(target).update(vars(layer))
            continue
        for name, value in list(vars(layer).items()):
            trial_memo = memo.copy()  # A copy that fails leaves half-made objects in its memo.
            try:
                vars(target)[name] = copy.deepcopy(value, trial_memo)
                memo = trial_memo
            except Exception:
                vars(target)[name] = value


def duplicate(env: Layer) -> Layer:
    """A copy of every layer. `copy.deepcopy` would leave `VecNormalize` without its environment."""
    layers = all_layers(env)
    targets: list[Layer] = [object.__new__(type(layer)) for layer in layers]
    copy_attributes(layers, targets)
    return targets[0]


@contextmanager
def restored_afterwards(env: Layer) -> Iterator[None]:
    """Let every layer work on a copy of its attributes, and give it the originals back at the end."""
    layers = all_layers(env)
    originals = [vars(layer).copy() for layer in layers]
    try:
        copy_attributes(layers, layers)
        yield
    finally:
        for layer, attributes in zip(layers, originals, strict=True):
            vars(layer).update(attributes)
            for added in vars(layer).keys() - attributes.keys():
                del vars(layer)[added]
