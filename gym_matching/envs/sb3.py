"""For Stable-Baselines3: a `VecEnv` over the native vector environment, and a callback that logs the long-run cost."""

import copy
import time
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

import gym_matching
from gym_matching.arguments import whole_number
from gym_matching.envs.partial_reset import reset_copies, vector_wrappers
from gym_matching.envs.systems import Info
from gym_matching.envs.vector import METHODS_OF_COPIES, MatchingVectorEnv, reset_inner
from gym_matching.support import Array, missing_extra, warn
from gym_matching.support.text import printable

try:
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import VecEnv
    from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn
except ImportError as error:
    raise missing_extra("agents", "MatchingVecEnv", error) from error

_SCORE_EVERY = 50_000  # The default number of training steps between two scores.
_SPACES = "observation_space", "action_space"


def _row(observations: VecEnvObs, k: int) -> object:
    if isinstance(observations, dict):
        return {key: _row(part, k) for key, part in observations.items()}
    if isinstance(observations, tuple):
        return tuple(_row(part, k) for part in observations)
    return observations[k].copy()


def _replace_rows(observations: VecEnvObs, chosen: Array, fresh: VecEnvObs) -> None:
    if isinstance(observations, dict) and isinstance(fresh, dict):
        for key, part in observations.items():
            _replace_rows(part, chosen, fresh[key])
    elif isinstance(observations, tuple):
        for part, fresh_part in zip(observations, fresh, strict=True):
            _replace_rows(part, chosen, np.asarray(fresh_part))
    else:
        np.asarray(observations)[chosen] = np.asarray(fresh)[chosen]


def _entries(values: object, copies: int) -> list[object]:
    """Each copy's part of one value of `info`. A value that does not have a part for each goes to them all."""
    if isinstance(values, np.ndarray) and values.shape[:1] == (copies,):
        return values.tolist() if values.ndim == 1 else list(values)
    if isinstance(values, dict):
        return list(_info_rows(values, copies))
    if isinstance(values, list | tuple) and len(values) == copies:
        return list(values)
    return [values] * copies


def _info_rows(info: Info | list[Info], copies: int, common: Info | None = None) -> list[Info]:
    """Turn Gymnasium's dict of arrays into one dict for each copy. Each also gets the entries in `common`."""
    if isinstance(info, list):  # It comes from `DictInfoToList`.
        return [row | (common or {}) for row in info]
    keys = [key for key in info if key[:1] != "_" or key[1:] not in info]
    template = dict.fromkeys(keys) | (common or {})  # Copying a dict is much quicker than growing one.
    rows = [template.copy() for _ in range(copies)]
    for key in keys:
        for row, entry in zip(rows, _entries(info[key], copies), strict=True):
            row[key] = entry
        present = info.get("_" + key)
        if present is not None and np.count_nonzero(present) < copies:
            for k in np.flatnonzero(np.logical_not(present)).tolist():
                del rows[k][key]
    return rows


class MatchingVecEnv(VecEnv):
    """The native vector environment as a `VecEnv` of Stable-Baselines3, for PPO, DQN and `MaskablePPO`.

    It behaves as a `DummyVecEnv` of single environments, each in a `Monitor`. An episode that ends restarts at once.
    Its last observation is then in `info["terminal_observation"]`, and its return and length in `info["episode"]`.

    The methods are those of `VecEnv`. An attribute or a method, `action_masks` included, is that of the outermost
    vector wrapper that has it. All copies share a wrapper. So its method is called once, every copy reports the same
    value, and `indices` cannot select some of them for a change.

    Args:
        vector_env: What `gym.make_vec` returns by default, under any vector wrappers.

    Raises:
        ValueError: If `vector_env` is another kind of environment, or has the autoreset mode `SAME_STEP`.

    Example:
        >>> import gymnasium as gym
        >>> from gym_matching.envs.sb3 import MatchingVecEnv
        >>> envs = MatchingVecEnv(gym.make_vec("BipartiteMatching-N-v0", 4))
        >>> envs.reset().shape
        (4, 4)
    """

    def __init__(self, vector_env: gym.vector.VectorEnv) -> None:
        native = getattr(vector_env, "unwrapped", None)
        if not isinstance(native, MatchingVectorEnv):
            raise ValueError("MatchingVecEnv takes what gym.make_vec(id, num_envs) returns, in its default modes.")
        if native.autoreset_mode is AutoresetMode.SAME_STEP:
            raise ValueError(
                "MatchingVecEnv restarts episodes itself, so it cannot take the autoreset_mode SAME_STEP. "
                "Make the environment in its default modes."
            )
        self.vector_env = vector_env
        self._native = native
        super().__init__(native.num_envs, vector_env.single_observation_space, vector_env.single_action_space)
        self.metadata = dict(vector_env.metadata)
        self._returns = np.zeros(self.num_envs)
        self._steps = 0
        self._first_steps = np.zeros(self.num_envs, np.int64)  # The value of `_steps` when each episode began.
        self._start_time = time.time()

    def reset(self) -> VecEnvObs:
        if any(options.keys() != self._options[0].keys() for options in self._options):
            raise ValueError("Give the same reset options for every environment, or for none.")
        options = {key: np.array([each[key] for each in self._options]) for key in self._options[0]}
        observations, info = reset_inner(self.vector_env, self._seeds, options or None)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = _info_rows(info, self.num_envs)
        self._returns[:] = 0
        self._first_steps[:] = self._steps
        return observations

    def step_async(self, actions: Array) -> None:
        self._pending = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.vector_env.step(self._pending)
        ended = np.logical_or(terminated, truncated)
        infos = _info_rows(info, self.num_envs, {"TimeLimit.truncated": False})
        self._returns += rewards
        self._steps += 1
        rewards = np.array(rewards, np.float32)
        if np.count_nonzero(ended):
            for k in np.flatnonzero(ended).tolist():
                infos[k]["TimeLimit.truncated"] = not terminated[k]
                infos[k]["terminal_observation"] = _row(observations, k)
                infos[k].setdefault("episode", self._episode(k))  # A wrapper's own statistics come first.
            observations = self._restart(ended, observations)
        return observations, rewards, ended, infos

    def _episode(self, k: int) -> dict[str, float]:
        """The statistics of a copy's episode, as `Monitor` gives them."""
        return {
            "r": round(float(self._returns[k]), 6),
            "l": self._steps - int(self._first_steps[k]),
            "t": round(time.time() - self._start_time, 6),
        }

    def _restart(self, ended: Array, last: VecEnvObs) -> VecEnvObs:
        """Restart the copies that have ended. The others keep their `last` observations."""
        observations = copy.deepcopy(last)  # A wrapper may write its next observations into the same array.
        fresh, info = reset_copies(self.vector_env, ended)
        _replace_rows(observations, ended, fresh)
        reset_infos = _info_rows(info, self.num_envs)
        for k in np.flatnonzero(ended).tolist():
            self.reset_infos[k] = reset_infos[k]
        self._returns[ended] = 0
        self._first_steps[ended] = self._steps
        return observations

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> list[Array | None]:
        if self.render_mode != "rgb_array":
            warn(f"Images need render_mode='rgb_array', and this environment has {self.render_mode!r}.")
            return [None] * self.num_envs
        return self.env_method("render")

    def _owner(self, name: str) -> gym.vector.VectorEnv:
        """The outermost layer that has this attribute, and does not merely forward it as every vector wrapper does."""
        forwarded = getattr(gym.vector.VectorWrapper, name, None)
        for wrapper in vector_wrappers(self.vector_env):
            if name in vars(wrapper) or getattr(type(wrapper), name, forwarded) is not forwarded:
                return wrapper
        return self._native

    def _require_all(self, indices: VecEnvIndices, name: str) -> None:
        if len({k % self.num_envs for k in self._get_indices(indices)}) != self.num_envs:
            raise ValueError(f"The sub-environments share {name}. Use it for them all, with indices=None.")

    def _call_for_copy(self, method_name: str, k: int) -> object:
        return self.env_method(method_name, indices=k)[0]

    def has_attr(self, attr_name: str) -> bool:
        owner = self._owner(attr_name)
        return hasattr(type(owner), attr_name) or hasattr(owner, attr_name)  # A property may need a reset first.

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        chosen = self._get_indices(indices)
        if attr_name in METHODS_OF_COPIES:
            return [partial(self._call_for_copy, attr_name, k) for k in chosen]
        if attr_name in _SPACES:
            return [getattr(self, attr_name) for _ in chosen]
        owner = self._owner(attr_name)
        if owner is not self._native:
            return [getattr(owner, attr_name) for _ in chosen]
        values = self._native.attribute_of_copies(attr_name)
        return [values[k] for k in chosen]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        if attr_name == "np_random" and indices is not None:
            generators = list(self._native.attribute_of_copies(attr_name))
            for k in self._get_indices(indices):
                generators[k] = value
            self._native.set_attr(attr_name, generators)
            return
        self._require_all(indices, attr_name)
        owner = self._owner(attr_name)
        if owner is self._native:
            self._native.set_attr(attr_name, value if attr_name == "np_random" else [value] * self.num_envs)
        else:
            setattr(owner, attr_name, value)
        self.render_mode = self.vector_env.render_mode

    def env_method(self, method_name: str, *args: object, indices: VecEnvIndices = None, **kwargs: object) -> list[Any]:
        owner = self._owner(method_name)
        if method_name in METHODS_OF_COPIES:
            results = list(getattr(owner, method_name)(*args, **kwargs))
        elif method_name in ("reset", "step"):
            raise AttributeError(f"The sub-environments have no {method_name} of their own. Use that of the VecEnv.")
        elif method_name in ("get_wrapper_attr", "has_wrapper_attr", "set_wrapper_attr"):
            raise AttributeError(f"In place of {method_name}, use {method_name.replace('_wrapper', '')} of the VecEnv.")
        elif owner is self._native:
            results = list(self._native.call(method_name, *args, **kwargs))
        else:
            self._require_all(indices, method_name)
            results = [getattr(owner, method_name)(*args, **kwargs)] * self.num_envs
        return results if indices is None else [results[k] for k in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        wrappers = vector_wrappers(self.vector_env)
        is_wrapped = wrapper_class is Monitor or any(isinstance(wrapper, wrapper_class) for wrapper in wrappers)
        return [is_wrapped for _ in self._get_indices(indices)]


class LongRunCostCallback(BaseCallback):
    """Score the agent with `gm.evaluate` as it learns, and log `eval/long_run_cost` and `eval/half_width`.

    The agent gets its masks and its wrappers. Training goes on exactly as it would without this callback.
    Each doubt about a score is logged as `eval/warnings`, and is given as a Python warning when it first arises.

    As the child of another callback, such as `EveryNTimesteps`, it can score only when its parent calls it.
    Stable-Baselines3 does not tell a child that training has ended.

    Args:
        every: The number of training steps between two scores. The end of training is scored too. The default is
            50,000, and for a child it is every call from its parent.
        steps: The number of simulated steps in each score.
        seed: The seed of each score's arrivals.
        verbose: If positive, each score is printed too.

    Attributes:
        history: Each score so far, as (training steps, `Estimate`).

    Raises:
        ValueError: If `every` is not a positive whole number.

    Example:
        >>> import gymnasium as gym
        >>> from sb3_contrib import MaskablePPO
        >>> from gym_matching.envs.sb3 import LongRunCostCallback
        >>> scores = LongRunCostCallback(every=1_000, steps=1_000)
        >>> agent = MaskablePPO("MlpPolicy", gym.make("BipartiteMatching-N-v0"), n_steps=64, n_epochs=1, seed=0)
        >>> agent = agent.learn(64, callback=scores)
        >>> [steps for steps, estimate in scores.history]
        [64]
    """

    def __init__(self, every: int | None = None, steps: int = 200_000, seed: int = 0, verbose: int = 0) -> None:
        super().__init__(verbose)
        self.every = _SCORE_EVERY if every is None else whole_number(every, "every", 1)
        self._every_was_given = every is not None
        self.steps = steps
        self.seed = seed
        self.history: list[tuple[int, Any]] = []  # `Estimate` is in a higher layer, so it cannot be imported.
        self._previous_timesteps = 0
        self._warned: set[str] = set()

    def _init_callback(self) -> None:
        self._previous_timesteps = self.model.num_timesteps

    def _score(self) -> None:
        estimate = gym_matching.evaluate(self.training_env, self.model, self.steps, self.seed, jobs=1)
        self.history.append((self.num_timesteps, estimate))
        self.logger.record("eval/long_run_cost", estimate.mean)
        self.logger.record("eval/half_width", estimate.half_width)
        if estimate.warnings:
            self.logger.record("eval/warnings", " ".join(estimate.warnings), exclude=("stdout", "log"))
        for doubt in estimate.warnings:
            if doubt not in self._warned:
                self._warned.add(doubt)
                warn(f"eval/long_run_cost at step {self.num_timesteps:,}: {doubt}")
        if self.verbose:
            print(printable(f"step {self.num_timesteps:,}: {estimate}"))

    def _on_step(self) -> bool:
        is_child = self.parent is not None
        every = 1 if is_child and not self._every_was_given else self.every
        if self.num_timesteps // every > self._previous_timesteps // every:
            self._score()
            if is_child:  # This score may be the last, and no other dump may follow it.
                self.logger.dump(self.num_timesteps)
        self._previous_timesteps = self.num_timesteps
        return True

    def _on_training_end(self) -> None:
        self._score()
        self.logger.dump(self.num_timesteps)
