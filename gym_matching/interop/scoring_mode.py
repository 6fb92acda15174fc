"""Borrowing a user's environment to score an agent in it.

The agent plays in the user's own objects, so a wrapper or a function that refers to them sees the right state. Each
layer works on a copy of its attributes meanwhile, and gets its own back afterwards.
"""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import cloudpickle
import gymnasium as gym

from gym_matching.envs.common import Scoring
from gym_matching.envs.single import MatchingEnv
from gym_matching.errors import PolicyError
from gym_matching.interop.layers import (
    Layer,
    all_layers,
    copy_attributes,
    inner_layers,
    is_bare,
    is_for_training,
    is_remote,
)

TURNS = threading.RLock()
"""Held while any environment is borrowed, or its options are read. Two stacks of wrappers may share layers in ways that
cannot be seen, so there is one lock for all."""


def _packed(bare: MatchingEnv, outermost: list[int]) -> bytes | str:
    """In a worker process: its environment with all the wrappers, or why that cannot be sent.

    A worker only lets us call methods of the bare environment, which does not know its wrappers. So the outermost one
    has told its hash, and is looked up by that.
    """
    try:
        wrappers = (each for each in gc.get_objects() if issubclass(type(each), gym.Wrapper) and "env" in vars(each))
        whole = next((each for each in wrappers if each.unwrapped is bare and hash(each) in outermost), bare)
        if hash(whole) not in outermost:
            return "its outermost wrapper was not found"
        with _on_copies(whole):
            for layer in filter(is_for_training, all_layers(whole)):  # Their files and windows cannot travel.
                for name in vars(layer).keys() & {"results_writer", "recorded_frames"}:
                    vars(layer)[name] = None
            return bytes(cloudpickle.dumps(whole))
    except Exception as error:  # An error that escapes would end the worker.
        return f"{type(error).__name__}: {error}"


def _brought_home(remote: Layer) -> Layer:
    """A vector environment in this process, over copies of the workers' environments."""
    from_sb3 = "remotes" in vars(remote)
    ask = remote.env_method if from_sb3 else remote.call
    makers = []
    for packed in ask("apply", _packed, list(ask("__hash__"))):
        if isinstance(packed, str):
            raise PolicyError(f"The workers' environments cannot be copied ({packed}). Pass one made in this process.")
        makers.append(partial(cloudpickle.loads, packed))
    if not from_sb3:
        return gym.vector.SyncVectorEnv(makers, autoreset_mode=remote.metadata["autoreset_mode"])
    from stable_baselines3.common.vec_env import DummyVecEnv

    return DummyVecEnv(list(makers))


def _prepared(layer: Layer, scoring: Scoring) -> Layer:
    """Set a layer, and those inside it, to record nothing and to learn nothing."""
    if is_remote(layer):
        layer = _brought_home(layer)
    own: dict[str, Any] = layer.__dict__
    inner = [_prepared(each, scoring) for each in inner_layers(layer)]
    if is_bare(layer):
        layer.prepare_for(scoring)
    for key in own.keys() & {"env", "venv"} if inner else ():
        own[key] = inner[0]
    if is_for_training(layer) or (isinstance(layer, gym.wrappers.TimeLimit) and not scoring.time_limits):
        own |= {name: getattr(inner[0], name) for name in ("reset", "step", "step_wait") if hasattr(inner[0], name)}
    if own.keys() & {"obs_rms", "ret_rms"}:
        own |= dict.fromkeys(own.keys() & {"training", "_update_running_mean"}, False)
    if "_seeds" in own:  # Stable-Baselines3 keeps seeds and options for the next reset.
        layer._reset_seeds()
        layer._reset_options()
    return layer


@contextmanager
def _on_copies(env: Layer) -> Iterator[None]:
    layers = all_layers(env)
    saved = [vars(layer).copy() for layer in layers]
    try:
        copy_attributes(layers, layers)
        yield
    finally:
        for layer, attributes in zip(layers, saved, strict=True):
            vars(layer).update(attributes)
            for added in vars(layer).keys() - attributes.keys():
                del vars(layer)[added]


@contextmanager
def borrowed(env: Layer, scoring: Scoring) -> Iterator[Layer]:
    """`env` as `scoring` says, before its first reset, with no recording and with frozen normalisers."""
    with TURNS, _on_copies(env):
        yield _prepared(env, scoring)
