"""One way to step a single environment, a Gymnasium vector environment and a Stable-Baselines3 `VecEnv`."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.policy.wrapped.layers import all_layers, is_bare
from gym_matching.support import Array


def row_of(batch: Any, row: int) -> Any:
    if isinstance(batch, Mapping):
        return {key: row_of(part, row) for key, part in batch.items()}
    return tuple(row_of(part, row) for part in batch) if isinstance(batch, tuple) else batch[row]


def stacked(rows: Sequence[Any]) -> Any:
    if isinstance(rows[0], Mapping):
        return {key: stacked([row[key] for row in rows]) for key in rows[0]}
    return tuple(map(stacked, zip(*rows, strict=True))) if isinstance(rows[0], tuple) else np.array(rows)


class Session:
    """A borrowed environment, of which the first `rows` are played. Any others repeat those, arrivals and all.

    Observations and actions are lists with one entry for each row.
    """

    def __init__(self, env: Any, rows: int = 1) -> None:
        self.env, self.rows, self.width = env, rows, getattr(env, "num_envs", 1)
        self.bares = [layer for layer in all_layers(env) if is_bare(layer)]
        self.native = isinstance(self.bares[0], gym.vector.VectorEnv)
        self._single, self._gymnasium = isinstance(env, gym.Env), isinstance(env, gym.vector.VectorEnv)
        self.action_space = env.single_action_space if self._gymnasium else env.action_space

    def reset(self, generators: Sequence[np.random.Generator], state: Array | None = None) -> list[Any]:
        each = [copy.deepcopy(generators[row % self.rows]) for row in range(self.width)]
        for bare, own in zip(self.bares, [each] if self.native else each, strict=True):
            bare.np_random = own
        options = {} if state is None else {"options": {"state": state}}
        if self._single or self._gymnasium:
            return self._rows(self.env.reset(**options)[0])
        self.env.set_options(options.get("options"))
        return self._rows(self.env.reset())

    def step(self, actions: Sequence[Any]) -> list[Any]:
        if self._single:
            observation, _, terminated, truncated, _ = self.env.step(actions[0])
            observations, ended = [observation], terminated or truncated
        else:
            batch, _, *flags, _ = self.env.step(stacked([actions[row % self.rows] for row in range(self.width)]))
            observations, ended = self._rows(batch), np.any(flags)
        if ended:
            raise PolicyError(
                "A wrapper ended the episode, and a long-run cost needs an endless one. Only TimeLimit is ignored. "
                "Pass the environment without that wrapper."
            )
        return observations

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

    def _rows(self, observations: Any) -> list[Any]:
        return [observations] if self._single else [row_of(observations, row) for row in range(self.rows)]
