"""The native vector environment of a market."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from gym_matching.envs import EPISODE_STEPS
from gym_matching.envs.markets.floor import Floor
from gym_matching.envs.stepping import ACTED, CLOSED, ENDED, STEPS
from gym_matching.envs.vector import MatchingVectorEnv
from gym_matching.files.lookup import MAX_COUNT
from gym_matching.support import Array


class MarketVectorEnv(MatchingVectorEnv):
    """Many copies of `MarketEnv`, with the seeding and the autoreset modes of `MatchingVectorEnv`.

    Each copy keeps its own items and their deadlines, so they step in turn. Masks and observations come as arrays.
    """

    def _build(self, log: Any) -> None:
        self.log = self._checked_log(log)
        self.floors = [Floor(self.model, self.log) for _ in range(self.num_envs)]
        if self.log is not None and self.max_episode_steps == EPISODE_STEPS:
            self.max_episode_steps = len(self.log)
        self._marks[CLOSED] = True

    def _restart(self, chosen: Array, start: Array | None) -> tuple[Array, dict[str, Any]]:
        for k in np.flatnonzero(chosen).tolist():
            self.floors[k].reset(self._generators[k], None if start is None else start[k].tolist(), start is None)
        self._stages[1, :, chosen] = 0 if start is None else start[chosen]
        return self._report(np.zeros(self.num_envs), np.zeros(self.num_envs, dtype=bool))

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        numbers, (before, queue, state), restarting = self._checked(actions), self._stages, self._marks[ENDED].copy()
        invalid = ~self._masks[np.arange(self.num_envs), numbers] & ~restarting
        numbers[invalid | restarting] = 0
        before[:], queue[:] = state, (state - self._actions.vectors(numbers).T) * ~restarting
        results, last = np.zeros((self.num_envs, 2)), np.array([floor.ends_episode for floor in self.floors])
        for k, (floor, edge, afresh) in enumerate(
            zip(self.floors, (numbers - 1).tolist(), restarting.tolist(), strict=True)
        ):
            if afresh:
                floor.reset(self._generators[k])
            else:
                results[k] = floor.step(edge, self._generators[k])
        self._counters[STEPS], self._taken = (self._counters[STEPS] + 1) * ~restarting, self._taken + self.num_envs
        self._count_masked(int(invalid.sum()), self._taken)
        truncated = (self._counters[STEPS] >= self.max_episode_steps) | (last & ~restarting)
        self._marks[ENDED], self._marks[ACTED], self._ending = truncated, ~restarting, bool(truncated.any())
        observations, info = self._report(results[:, 1].copy(), invalid)
        info |= {f"_{key}": np.ones(self.num_envs, dtype=bool) for key in info}
        if self._ending and self.autoreset_mode is AutoresetMode.SAME_STEP:
            observations, info = self._restart_at_once(truncated, observations, info)
        return observations, results[:, 0].copy(), np.zeros_like(truncated), truncated, info

    def _report(self, elapsed: Array, invalid: Array) -> tuple[Array, dict[str, Any]]:
        self._stages[2] = np.transpose([floor.counts for floor in self.floors])
        self._masks = self._actions.masks(self._stages[2].T)
        observations, masks = self._observe()
        queue_costs = self.model.costs @ self._stages[1]
        return observations, {
            "action_mask": masks,
            "elapsed": elapsed,
            "queue_cost": queue_costs,
            "invalid_action": invalid,
        }

    def _observe(self) -> tuple[Array, Array]:
        return self._stages[2].T.clip(max=MAX_COUNT).astype(np.float32, order="C"), self._masks.astype(np.int8)
