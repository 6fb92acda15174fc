"""For Stable-Baselines3: a `VecEnv` over the native vector environment, and a callback that logs the long-run cost."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

import gym_matching
from gym_matching.arguments import whole_number
from gym_matching.envs.systems import Info
from gym_matching.envs.vector import MatchingVectorEnv, reset_inner
from gym_matching.support import Array, missing_extra

try:
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.vec_env import VecEnv
    from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn
except ImportError as error:
    raise missing_extra("agents", "MatchingVecEnv", error) from error


class MatchingVecEnv(VecEnv):
    """The native vector environment as a `VecEnv` of Stable-Baselines3, for PPO, DQN and `MaskablePPO`.

    As Stable-Baselines3 expects, a truncated episode restarts at once, and its last observation is
    `info["terminal_observation"]`. The methods are those of `VecEnv`.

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
        if not isinstance(native, MatchingVectorEnv) or native.autoreset_mode is AutoresetMode.SAME_STEP:
            raise ValueError("MatchingVecEnv takes what gym.make_vec(id, num_envs) returns, in its default modes.")
        self.vector_env = vector_env
        self._native = native
        super().__init__(native.num_envs, vector_env.single_observation_space, vector_env.single_action_space)

    def reset(self) -> VecEnvObs:
        if any(options.keys() != self._options[0].keys() for options in self._options):
            raise ValueError("Give the same reset options for every environment, or for none.")
        options = {key: np.array([each[key] for each in self._options]) for key in self._options[0]}
        observations, info = reset_inner(self.vector_env, self._seeds, options)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = self._rows(info)
        return observations

    def step_async(self, actions: Array) -> None:
        self._pending = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, info = self.vector_env.step(self._pending)
        infos = self._rows(info | {"TimeLimit.truncated": truncated})
        if truncated.any():
            last = observations
            observations, info = self.vector_env.reset(options={"reset_mask": truncated})
            restarts = self._rows(info)
            for k in np.flatnonzero(truncated):
                row = {key: part[k] for key, part in last.items()} if isinstance(last, dict) else last[k]
                infos[k]["terminal_observation"] = row
                self.reset_infos[k] = restarts[k]
        return observations, rewards.astype(np.float32), truncated, infos

    def _rows(self, info: Info) -> list[Info]:
        """Turn Gymnasium's dict of arrays into one dict for each copy."""
        rows: list[Info] = [{} for _ in range(self.num_envs)]
        for key, values in info.items():
            if key.startswith("_") or not isinstance(values, np.ndarray | dict):
                continue
            entries: list[Info] | Array
            if isinstance(values, dict):
                entries = self._rows(values)
            elif values.ndim == 1:
                entries = values.tolist()
            else:
                entries = values
            present = info.get(f"_{key}")
            copies = range(self.num_envs) if present is None or present.all() else np.flatnonzero(present).tolist()
            for k in copies:
                rows[k][key] = entries[k]
        return rows

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> list[Array | None]:
        return list(self._native.render())

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        values = self._native.get_attr(attr_name)
        return [values[k] for k in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise ValueError("The sub-environments share their attributes. Set one for all, with indices=None.")
        self._native.set_attr(attr_name, [value] * self.num_envs if attr_name != "np_random" else value)

    def env_method(self, method_name: str, *args: object, indices: VecEnvIndices = None, **kwargs: object) -> list[Any]:
        results = self._native.call(method_name, *args, **kwargs)
        return [results[k] for k in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class LongRunCostCallback(BaseCallback):
    """Score the agent with `gm.evaluate` as it learns, and log `eval/long_run_cost` and `eval/half_width`.

    The agent gets its masks and its wrappers. Training goes on exactly as it would without this callback.

    Args:
        every: The number of training steps between two scores. The end of training is scored too.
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

    def __init__(self, every: int = 50_000, steps: int = 200_000, seed: int = 0, verbose: int = 0) -> None:
        super().__init__(verbose)
        self.every = whole_number(every, "every", 1)
        self.steps = steps
        self.seed = seed
        self.history: list[tuple[int, Any]] = []  # `Estimate` is in a higher layer, so it cannot be imported.

    def _score(self) -> None:
        estimate = gym_matching.evaluate(self.training_env, self.model, self.steps, self.seed, jobs=1)
        self.history.append((self.num_timesteps, estimate))
        self.logger.record("eval/long_run_cost", estimate.mean)
        self.logger.record("eval/half_width", estimate.half_width)
        if self.verbose:
            print(f"step {self.num_timesteps:,}: {estimate}")

    def _on_step(self) -> bool:
        previous_timesteps = self.num_timesteps - self.training_env.num_envs
        if self.num_timesteps // self.every > previous_timesteps // self.every:
            self._score()
        return True

    def _on_training_end(self) -> None:
        self._score()
        self.logger.dump(self.num_timesteps)
