"""The single environment of a market."""

from operator import index
from typing import Any

import gymnasium as gym
import numpy as np

from gym_matching.envs.common import Decision, reset_options
from gym_matching.envs.markets.floor import Floor
from gym_matching.envs.rendering import Viewer
from gym_matching.envs.single import MatchingEnv
from gym_matching.files.lookup import MAX_COUNT, as_states
from gym_matching.model.actions.numbering import Action, check_graph
from gym_matching.support import Array

_CACHED_MASKS = 4_096


class MarketEnv(MatchingEnv):
    """A market, with one step for each arrival. `gym.make` builds it when the model is a `Market`.

    - **Observation:** the queues with the new item, as float32 counts with demand classes first.
    - **Action:** 0 waits, and e + 1 matches edge e. A masked action waits, unless `invalid_action` is "raise".
    - **Reward:** the match's reward, less the holding costs and losses until the next arrival. `info` has
      `action_mask`, that time as `elapsed`, `queue_cost` (c·Q) and `invalid_action`.
    - **Ending:** none, and the registered ids truncate at 10,000 steps. Over a `log`, the episode has one step for
      each row, and is truncated at the last.

    Arrivals, and the time at which each item would give up, depend on the seed alone.
    """

    def _build(self, log: Any) -> None:
        self.log = self._checked_log(log)
        self.floor, self._viewer = Floor(self.model, self.log), Viewer(self.model, self.metadata["render_fps"])
        self._masks: dict[bytes, Array] = {}
        self._costs, self._state, self._steps = self.model.costs.tolist(), [], 0
        self._by_edge = True

    @property
    def tape(self) -> list[Any] | None:
        return self.floor.tape

    @tape.setter
    def tape(self, tape: list[Any] | None) -> None:
        self.floor.tape = tape

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start from the first arrival, or from `options={"state": x}`."""
        start = reset_options(options, "state").get("state")
        state = None if start is None else as_states(self.model, start, 1)[0].tolist()
        gym.Env.reset(self, seed=seed)
        self.floor.reset(self.np_random, state, arrive=state is None)
        self._before = self._queue = state or [0] * len(self._costs)
        self._matched, self._over = [], False
        return self._report(0.0, False)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._state or self._over:
            raise gym.error.ResetNeeded("Call reset() before step(), and again once the log has ended.")
        if type(action) is Action:
            check_graph(action, self.model.graph)
        try:
            number = index(action)
        except TypeError:
            raise self._outside(action) from None
        if not 0 <= number < len(self._mask):
            raise self._outside(action)
        if invalid := not self._mask[number]:
            number = self._in_place_of(number)
        self._before, self._matched = self._state, [*self._actions.pairs[number]]
        self._queue = self._state.copy() if number else self._state
        for d, s in self._matched:
            self._queue[d] -= 1
            self._queue[s] -= 1
        self._steps, self._over = self._steps + 1, self.floor.ends_episode
        reward, elapsed = self.floor.step(number - 1, self.np_random)
        observation, info = self._report(elapsed, invalid)
        return observation, reward, False, self._over, info

    def _report(self, elapsed: float, invalid: bool) -> tuple[Array, dict[str, Any]]:
        self._state = state = self.floor.counts.copy()
        observation, key = np.array(state, np.float32), bytes(map(bool, state))
        if (mask := self._masks.get(key)) is None:
            self._masks = self._masks if len(self._masks) < _CACHED_MASKS else {}
            mask = self._masks[key] = self._actions.masks(observation[None])[0].astype(np.int8)
        self._mask = mask
        if self.render_mode == "human":
            self.render()
        queue_cost = self.floor.queue_cost
        info = {"action_mask": mask.copy(), "elapsed": elapsed, "queue_cost": queue_cost, "invalid_action": invalid}
        return observation.clip(max=MAX_COUNT) if max(state) > MAX_COUNT else observation, info

    @property
    def observation(self) -> Array:
        return np.array(self._state, np.float32).clip(max=MAX_COUNT)

    @property
    def last_decision(self) -> Decision:
        return Decision(np.array(self._before), np.array(self._queue), True)
