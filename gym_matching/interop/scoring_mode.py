"""Putting a user's environment into a state fit for evaluation, and restoring it afterwards.

The agent acts in the user's own objects and not in copies, so a wrapper or a function that holds a reference to them
sees the current state. Only their attributes are swapped for copies meanwhile.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import gymnasium as gym

from gym_matching.envs.common import EvaluationSettings
from gym_matching.interop.layers import Layer, has_workers, inner_layers, is_bare, is_for_training, restored_afterwards
from gym_matching.interop.libraries import forget_pending_seeds
from gym_matching.interop.workers import local_copy

ENVIRONMENT_LOCK = threading.RLock()
"""Held while any user's environment is in scoring mode, or while its options are read.

There is one lock for all environments, because two stacks of wrappers may share layers in ways that cannot be seen.
"""


def _forward(inner: Layer, method: str, *arguments: object, **named: object) -> object:
    """The method is looked up at each call, because an `ActionWatch` may replace it."""
    return getattr(inner, method)(*arguments, **named)


def _bypass(layer: Layer, inner: Layer) -> None:
    for method in "reset", "step", "step_wait":
        if hasattr(inner, method):
            vars(layer)[method] = partial(_forward, inner, method)


def _freeze_statistics(layer: Layer) -> None:
    """Stop a normaliser from updating its running mean and variance."""
    attributes = vars(layer)
    if "obs_rms" not in attributes and "ret_rms" not in attributes:
        return
    if "training" in attributes:  # Stable-Baselines3's switch.
        attributes["training"] = False
    if isinstance(layer, gym.Env | gym.vector.VectorEnv) and hasattr(layer, "update_running_mean"):
        layer.update_running_mean = False


def _prepared(layer: Layer, scoring: EvaluationSettings) -> Layer:
    """Set a layer, and those inside it, to record nothing and to learn nothing. Returns the layer to use."""
    if has_workers(layer):
        layer = local_copy(layer)
    inner = [_prepared(each, scoring) for each in inner_layers(layer)]
    if is_bare(layer):
        layer.prepare_for(scoring)
    if inner:
        for name in vars(layer).keys() & {"env", "venv"}:  # The inner layer may have been replaced by a local copy.
            vars(layer)[name] = inner[0]
    is_unwanted_limit = isinstance(layer, gym.wrappers.TimeLimit) and not scoring.time_limits
    if is_for_training(layer) or is_unwanted_limit:
        _bypass(layer, inner[0])
    _freeze_statistics(layer)
    forget_pending_seeds(layer)
    return layer


@contextmanager
def scoring_mode(env: Layer, scoring: EvaluationSettings) -> Iterator[Layer]:
    """`env` as it was before its first reset, with the options of `scoring`, no recording, and frozen normalisers."""
    with ENVIRONMENT_LOCK, restored_afterwards(env):
        yield _prepared(env, scoring)
