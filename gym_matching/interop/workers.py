"""Copying the environments of worker processes into this process, where an evaluator can read their queues."""

import gc
from functools import partial
from typing import cast

import cloudpickle
import gymnasium as gym

from gym_matching.envs.single import MatchingEnv
from gym_matching.errors import PolicyError
from gym_matching.interop.layers import Layer, all_layers, is_for_training, restored_afterwards
from gym_matching.interop.libraries import SB3VecEnv

_UNPICKLABLE = "results_writer", "recorded_frames"  # The open file of a `Monitor`, and the frames of a `RecordVideo`.


def _outermost_layer(bare: MatchingEnv, outermost_hashes: list[int]) -> gym.Env | None:
    """In a worker: the whole wrapped environment that holds `bare`, if it is found.

    Neither library has a public way to reach it. A worker only calls a method by name, no method of a wrapper takes a
    function to run, and the bare environment has no reference to its wrappers. Having the worker send the wrapper
    itself would use plain pickle, and a lambda would then end the worker. So the outermost layer reports its hash, and
    we find it among the live objects.
    """
    matches: list[gym.Env] = [bare] if hash(bare) in outermost_hashes else []
    for candidate in gc.get_objects():
        # `isinstance` would read `__class__`, which runs code in lazy proxies. A half-built wrapper has no `env`.
        is_wrapper = issubclass(type(candidate), gym.Wrapper) and "env" in vars(candidate)
        if is_wrapper and candidate.unwrapped is bare and hash(candidate) in outermost_hashes:
            matches.append(candidate)
    # A hash is an address, so an inner wrapper here may have the hash of another worker's outermost one.
    return max(matches, key=lambda env: len(list(all_layers(env))), default=None)


def _pickled_with_wrappers(bare: MatchingEnv, outermost_hashes: list[int]) -> bytes | str:
    """In a worker: its environment with all the wrappers, pickled, or else a text that says why that failed."""
    try:
        env = _outermost_layer(bare, outermost_hashes)
        if env is None:
            return "its outermost wrapper was not found"
        with restored_afterwards(env):
            for recorder in filter(is_for_training, all_layers(env)):
                for name in vars(recorder).keys() & _UNPICKLABLE:
                    vars(recorder)[name] = None
            return bytes(cloudpickle.dumps(env))
    except Exception as error:  # An error that escapes would end the worker.
        return f"{type(error).__name__}: {error}"


def local_copy(env: Layer) -> Layer:
    """A vector environment in this process, over copies of the environments of the workers of `env`."""
    call_workers = env.call if isinstance(env, gym.vector.AsyncVectorEnv) else cast(SB3VecEnv, env).env_method
    outermost_hashes = list(call_workers("__hash__"))
    constructors = []
    for pickled in call_workers("apply", _pickled_with_wrappers, outermost_hashes):
        if isinstance(pickled, str):
            raise PolicyError(f"The workers' environments cannot be copied ({pickled}). Pass one made in this process.")
        constructors.append(partial(cloudpickle.loads, pickled))
    if isinstance(env, gym.vector.AsyncVectorEnv):
        return gym.vector.SyncVectorEnv(constructors, autoreset_mode=env.metadata["autoreset_mode"])

    from stable_baselines3.common.vec_env import DummyVecEnv

    return cast(SB3VecEnv, DummyVecEnv(list(constructors)))
