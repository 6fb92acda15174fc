"""The single environment."""

from bisect import bisect_right
from operator import index, mul
from typing import Any

import gymnasium as gym
import numpy as np

from gym_matching._support import Array
from gym_matching.envs.common import RENDER_MODES, MatchingSettings, reset_options
from gym_matching.envs.rendering import Viewer
from gym_matching.files.lookup import MAX_COUNT, ModelLike, as_states

_MASK_CACHE_BYTES = 2**23


class MatchingEnv(MatchingSettings, gym.Env[Array, Any]):
    """Dynamic bipartite matching (Bušić and Meyn). One demand and one supply item arrive in each slot.

    - **Observation:** X = Q + A, the items present, as float32 counts with demand classes first.
    - **Action:** a row of `matchings`. The mask is `action_masks()` (bool) and `info["action_mask"]` (int8).
    - **Reward:** −c·X for the observation that the step returns. `info` has `queue_cost` (c·Q),
      `workload` (ξ·X) and `invalid_action`.
    - **Ending:** none. The registered ids truncate at 10,000 steps.

    An episode starts from empty queues, and NN takes about 6,000 slots to forget that. So an episode's
    mean cost understates the long-run cost, and can fall below η̂*. Score policies with `gm.evaluate`.

    Args:
        model: A `Model`, a scenario name or a model file.
        delta: δ, for the scenario NN.
        action_mode: With "edge", action e + 1 matches edge e for no reward, and action 0 closes the
            slot and earns its reward. The observation ends with the number of matches left.
        invalid_action: What a masked action does. "clip" applies those of its edges that fit, in
            order; "noop" matches nothing; "raise" raises. In edge mode the first two close the slot.
        render_mode: "ansi", "rgb_array" or "human".
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        model: ModelLike = None,
        delta: float | None = None,
        action_mode: str = "flat",
        invalid_action: str = "clip",
        render_mode: str | None = None,
    ) -> None:
        self.observation_space, self.action_space = self._configure(
            model, delta, action_mode, invalid_action, render_mode
        )
        # Plain lists: for a handful of classes they are several times as fast as arrays.
        law = self.model._arrivals
        self._cumulative, self._demand, self._supply = (a.tolist() for a in (law.cumulative, law.demand, law.supply))
        self._costs, self._weights = self.model.costs.tolist(), self._xi.tolist()
        self._pairs, self._by_edge = self._actions.pairs, action_mode == "edge"
        # A mask depends on each count only up to a cap. Those capped counts are the digits of its key.
        self._cap = 1 if self._by_edge else self.model.max_matches
        self._digits = [(self._cap + 1) ** i for i in range(len(self._costs))]
        self._masks: dict[int, Array] = {}
        self._viewer = Viewer(self.model, self.metadata["render_fps"])
        self._state: list[int] = []

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start from empty queues plus one arrival, or from `options={"state": x}`."""
        start = reset_options(options, "state").get("state")
        state = [0] * len(self._costs) if start is None else as_states(self.model, start, 1)[0].tolist()
        super().reset(seed=seed)
        self._state = self._before = self._queue = state
        self._matched: list[tuple[int, int]] = []
        self._closed, self._left = True, self.model.max_matches
        self._workload, self._items = sum(map(mul, self._weights, state)), sum(state)
        self._key = sum(min(count, self._cap) * digit for count, digit in zip(state, self._digits, strict=True))
        if start is None:
            self._arrive()
        observation, info = self._observe()
        info["queue_cost"] = sum(map(mul, self._costs, state))
        return observation, info

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._state:
            raise gym.error.ResetNeeded("Call reset() before step().")
        try:
            number = index(action)
        except TypeError:
            raise self._outside(action) from None
        if not 0 <= number < len(self._pairs):
            raise self._outside(action)
        invalid = not self._mask[number]
        if invalid and self.invalid_action == "raise":
            raise self._masked(number, self._state)
        if invalid and (self._by_edge or self.invalid_action == "noop"):
            number = 0
        if self._closed:
            self._matched = []
        self._before = self._state
        self._state = self._queue = queue = self._state.copy()
        for pair in self._pairs[number]:
            demand, supply = pair
            if queue[demand] and queue[supply]:
                for item in pair:
                    queue[item] -= 1
                    self._workload -= self._weights[item]
                    if queue[item] < self._cap:
                        self._key -= self._digits[item]
                self._matched.append(pair)
        queue_cost = sum(map(mul, self._costs, queue))
        self._closed = not (self._by_edge and number)
        self._left = self.model.max_matches if self._closed else self._left - 1
        reward = -(queue_cost + self._arrive()) if self._closed else 0.0
        observation, info = self._observe()
        info["queue_cost"], info["invalid_action"] = queue_cost, invalid
        return observation, reward, False, False, info

    def action_masks(self) -> Array:
        """Which actions fit the current state, as booleans."""
        if not self._state:
            raise gym.error.ResetNeeded("Call reset() before action_masks().")
        return self._mask.astype(bool)

    def render(self) -> Any:
        if not self._state:
            raise gym.error.ResetNeeded("Call reset() before render().")
        return self._viewer.render(self.render_mode, self._state, self._matched)

    def close(self) -> None:
        self._viewer.close()

    def _arrive(self) -> float:
        """Add one pair to the queues, and return its cost."""
        pair = bisect_right(self._cumulative, self.np_random.random())
        demand, supply = self._demand[pair], self._supply[pair]
        self._state = state = self._queue.copy()
        for item in demand, supply:
            if state[item] < self._cap:
                self._key += self._digits[item]
            state[item] += 1
            self._workload += self._weights[item]
        self._items += 2  # All that have come, which bounds every count.
        return self._costs[demand] + self._costs[supply]

    def _observe(self) -> tuple[Array, dict[str, Any]]:
        counts = [*self._state, self._left] if self._by_edge else self._state
        observation = np.array(counts, np.float32)
        if self._items > MAX_COUNT:
            observation = observation.clip(max=MAX_COUNT)
        key = self._key if self._left else 0  # With no match left, as with no item, only action 0 fits.
        mask = self._masks.get(key)
        if mask is None:
            if len(self._masks) * (len(self._pairs) + len(counts) + 200) > _MASK_CACHE_BYTES:
                self._masks.clear()
            mask = self._masks[key] = self._actions.masks(observation[None])[0].astype(np.int8)
        self._mask: Array = mask
        if self.render_mode == "human":
            self.render()
        return observation, {
            "action_mask": mask.copy(),
            "workload": self._workload,
        }
