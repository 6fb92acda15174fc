"""For Stable-Baselines3: a `VecEnv` over the native vector environment, and a callback that logs the long-run cost."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

import gym_matching
from gym_matching.arguments import whole_number
from gym_matching.envs.vector import MatchingVectorEnv
from gym_matching.support import Array, missing_extra

try:
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.vec_env import VecEnv
    from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn
except ImportError as error:
    raise missing_extra("agents", "MatchingVecEnv", error) from error


class MatchingVecEnv(VecEnv):
    """`MatchingVecEnv(gym.make_vec("BipartiteMatching-NN-v0", 64))`, for PPO, DQN and `MaskablePPO`.

    The vector environment may be under vector wrappers. As Stable-Baselines3 expects, a truncated
    episode restarts at once, and its last observation is `info["terminal_observation"]`.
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
        seeds: Any = self._seeds
        observations, info = self.vector_env.reset(seed=seeds, options=options)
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

    def _rows(self, info: dict[str, Any]) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for key, values in info.items():
            if key.startswith("_") or not isinstance(values, np.ndarray | dict):
                continue
            present = info.get(f"_{key}")
            listed = self._rows(values) if isinstance(values, dict) else values.tolist() if values.ndim == 1 else values
            for k in range(self.num_envs) if present is None or present.all() else np.flatnonzero(present):
                rows[k][key] = listed[k]
        return rows

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> list[Array | None]:
        return list(self._native.render())

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        values = self._native.get_attr(attr_name)
        return [values[k] for k in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise ValueError("The sub-environments share their attributes. Set one for all, with indices=None.")
        self._native.set_attr(attr_name, [value] * self.num_envs if attr_name != "np_random" else value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        results = self._native.call(method_name, *args, **kwargs)
        return [results[k] for k in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class LongRunCostCallback(BaseCallback):
    """Scores the agent with `gm.evaluate` as it learns, and logs `eval/long_run_cost` and `eval/half_width`.

    The agent gets its masks and its wrappers. Training goes on exactly as it would without this callback.

    Args:
        every: Training steps between two scores. The end of training is scored too.
        steps, seed: As in `gm.evaluate`.

    Attributes:
        history: Each score so far, as (training steps, `Estimate`).
    """

    def __init__(self, every: int = 50_000, steps: int = 200_000, seed: int = 0, verbose: int = 0) -> None:
        super().__init__(verbose)
        self.every = whole_number(every, "every", 1)
        self.steps = steps
        self.seed = seed
        self.history: list[tuple[int, Any]] = []

    def _score(self) -> None:
        estimate = gym_matching.evaluate(self.training_env, self.model, self.steps, self.seed, jobs=1)
        self.history.append((self.num_timesteps, estimate))
        self.logger.record("eval/long_run_cost", estimate.mean)
        self.logger.record("eval/half_width", estimate.half_width)
        if self.verbose:
            print(f"step {self.num_timesteps:,}: {estimate}")

    def _on_step(self) -> bool:
        if self.num_timesteps // self.every > (self.num_timesteps - self.training_env.num_envs) // self.every:
            self._score()
        return True

    def _on_training_end(self) -> None:
        self._score()
        self.logger.dump(self.num_timesteps)
