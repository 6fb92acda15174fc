"""One way to step a single environment, a Gymnasium vector environment and a Stable-Baselines3 `VecEnv`."""

import copy
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from gym_matching.engine.sources import typical_phases
from gym_matching.errors import PolicyError
from gym_matching.interop.layers import Layer, all_layers, is_bare
from gym_matching.interop.spaces import Observation, row_of, stacked
from gym_matching.support import Array


class EnvStepper:
    """A borrowed environment, of which the first `rows` are played. Any others repeat those, arrivals and all.

    When an episode is truncated, the wrappers are reset as in training, and the queues underneath go on as they are.
    Observations and actions are lists with one entry for each row.
    """

    def __init__(self, env: Layer, rows: int = 1) -> None:
        self.env = env
        self.rows = rows
        self.width = getattr(env, "num_envs", 1)
        self.bares = [layer for layer in all_layers(env) if is_bare(layer)]
        self.native = isinstance(self.bares[0], gym.vector.VectorEnv)
        self._single = isinstance(env, gym.Env)
        self._gymnasium = isinstance(env, gym.vector.VectorEnv)
        self.action_space = env.single_action_space if self._gymnasium else env.action_space

    def reset(self, generators: Sequence[np.random.Generator], state: Array | None = None) -> list[Observation]:
        """A cycle starts at a typical hour, as in every other run on these generators."""
        each = [copy.deepcopy(generators[row % self.rows]) for row in range(self.width)]
        phases = typical_phases(self.bares[0].model, each) if self.bares[0].log is None else None
        for row, bare in enumerate(self.bares):
            bare.first_phases = phases if self.native or phases is None else phases[row : row + 1]
        for bare, own in zip(self.bares, [each] if self.native else each, strict=True):
            bare.np_random = own
            bare.resets_ignored = None
        options = {} if state is None else {"options": {"state": state}}
        if self._single or self._gymnasium:
            observations, _ = self.env.reset(**options)
        else:
            self.env.set_options(options.get("options"))
            observations = self.env.reset()
        for bare in self.bares:
            bare.resets_ignored = 0
        return self._rows(observations)

    def step(self, actions: Sequence[Any]) -> list[Observation]:
        resets = self.bares[0].resets_ignored
        if self._single:
            observations, terminated, truncated = self._step_single(actions[0])
        else:
            batch = stacked([actions[row % self.rows] for row in range(self.width)])
            observations, terminated, truncated = (self._step_vector if self._gymnasium else self._step_sb3)(batch)
        if terminated:
            raise PolicyError(
                "A wrapper ended the episode as terminated, and a long-run cost needs queues that go on. "
                "Pass the environment without that wrapper."
            )
        if self.bares[0].resets_ignored > resets and not truncated:
            raise PolicyError("A wrapper reset the environment during the run. Pass the environment without it.")
        return self._rows(observations)

    def _step_single(self, action: Any) -> tuple[Observation, bool, bool]:
        observation, _, terminated, truncated, _ = self.env.step(action)
        if truncated:
            observation, _ = self.env.reset()
        return observation, terminated, truncated

    def _step_vector(self, actions: Any) -> tuple[Observation, bool, bool]:
        observations, _, terminated, truncated, _ = self.env.step(actions)
        if truncated.any() and self.env.metadata.get("autoreset_mode") is not AutoresetMode.SAME_STEP:
            observations, _ = self.env.reset(options=None if truncated.all() else {"reset_mask": truncated})
        return observations, terminated.any(), truncated.any()

    def _step_sb3(self, actions: Any) -> tuple[Observation, bool, bool]:
        """It resets by itself."""
        observations, _, ended, infos = self.env.step(actions)
        terminated = any(not infos[row].get("TimeLimit.truncated") for row in np.flatnonzero(ended))
        return observations, terminated, ended.any()

    def masks(self) -> list[Array]:
        """As the agent would ask for them, so a wrapper that has its own `action_masks` is heard."""
        if self._single:
            return [np.asarray(self.env.get_wrapper_attr("action_masks")(), dtype=bool)]
        if not self._gymnasium:
            found = self.env.env_method("action_masks")
        elif owners := [
            layer
            for layer in all_layers(self.env)
            if isinstance(layer, gym.vector.VectorEnv) and hasattr(layer, "action_masks")
        ]:
            found = owners[0].action_masks()
        else:
            found = self.env.unwrapped.call("action_masks")
        return [np.asarray(mask, dtype=bool) for mask in found[: self.rows]]

    def bare_observations(self) -> list[Array]:
        if self.native:
            return list(self.bares[0].observation[: self.rows])
        return [bare.observation for bare in self.bares[: self.rows]]

    def _rows(self, observations: Observation) -> list[Observation]:
        return [observations] if self._single else [row_of(observations, row) for row in range(self.rows)]
