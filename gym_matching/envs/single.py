"""The single environment."""

from bisect import bisect_left, bisect_right
from operator import index, mul
from typing import Any

import gymnasium as gym
import numpy as np

from gym_matching.envs.common import RENDER_MODES, Decision, MatchingSettings, reset_options
from gym_matching.envs.rendering import Viewer
from gym_matching.envs.tables import Tables
from gym_matching.files.lookup import MAX_COUNT, ModelLike, as_states
from gym_matching.model.actions.numbering import Action, check_graph
from gym_matching.support import Array

# Finding a name in NumPy is slow, so `step` uses these.
_FLOAT, _array, _Generator, _PCG64 = np.dtype(np.float32), np.array, np.random.Generator, np.random.PCG64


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
            The default clips, and warns once if much is masked.
        render_mode: "ansi", "rgb_array" or "human".
        log: For a `Market`, which gets a `MarketEnv`: the arrivals to replay.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012
    MARKET_CLASS = "gym_matching.envs.markets.single:MarketEnv"

    def __init__(
        self,
        model: ModelLike = None,
        delta: float | None = None,
        action_mode: str = "flat",
        invalid_action: str | None = None,
        render_mode: str | None = None,
        log: Any = None,
    ) -> None:
        self.observation_space, self.action_space = self._configure(
            model, delta, action_mode, invalid_action, render_mode
        )
        self._build(log)

    def _build(self, log: Any) -> None:
        self._checked_log(log)
        self._tables = Tables(self.model, self.action_mode)
        self._by_edge = self.action_mode == "edge"
        self._viewer = Viewer(self.model, self.metadata["render_fps"])
        self._state: list[int] = []
        self._steps = 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start from empty queues plus one arrival, or from `options={"state": x}`."""
        start, tables = reset_options(options, "state").get("state"), self._tables
        queue = [0] * len(tables.costs) if start is None else as_states(self.model, start, 1)[0].tolist()
        super().reset(seed=seed)
        self._state = state = queue.copy()
        rng = self.np_random  # Reading it makes it, so that `step` need not ask.
        if start is None:
            for item in tables.arrivals[bisect_right(tables.cumulative, rng.random())]:
                state[item] += 1
        self._before = self._queue = queue
        self._matched: list[tuple[int, int]] = []
        self._closed, self._left, self.tape = True, self.model.max_matches, None
        self._workload, self._cost = sum(map(mul, tables.weights, state)), sum(map(mul, tables.costs, state))
        self._key = sum(min(count, tables.cap) * digit for count, digit in zip(state, tables.digits, strict=True))
        self._overflow = self._steps + MAX_COUNT - max(state)  # No count can pass the limit before this step.
        self._mask = tables.mask(self._key, state)
        if self.render_mode == "human":
            self.render()
        observation = np.array([*state, self._left] if self._by_edge else state, np.float32)
        info = {"action_mask": self._mask.copy(), "workload": self._workload}
        return observation, info | {"queue_cost": sum(map(mul, tables.costs, queue)), "invalid_action": False}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        # One body with local names: in a step this short, each call or attribute shows in the rate.
        tables, before = self._tables, self._state
        if type(action) is Action and action.graph is not tables.graph:
            check_graph(action, tables.graph)
        try:
            number = index(action)
        except TypeError:
            raise self._outside(action) from None
        if not (before and 0 <= number < len(tables.pairs)):
            raise self._outside(action) if before else gym.error.ResetNeeded("Call reset() before step().")
        invalid = not self._mask[number]
        if invalid:
            number = self._in_place_of(number)
        cap, digits, weights, costs = tables.cap, tables.digits, tables.weights, tables.costs
        state, key, workload, cost = before.copy(), self._key, self._workload, self._cost
        matched = [] if self._closed else self._matched
        for pair in tables.pairs[number]:
            d, s = pair
            if state[d] and state[s]:
                state[d] = demand_left = state[d] - 1
                state[s] = supply_left = state[s] - 1
                if demand_left < cap:
                    key -= digits[d]
                if supply_left < cap:
                    key -= digits[s]
                workload -= weights[d] + weights[s]
                cost -= costs[d] + costs[s]
                matched.append(pair)
        queue = state
        queue_cost = cost = cost if tables.whole_costs else sum(map(mul, costs, state))  # Rounding must not add up.
        if self._by_edge and number:
            self._closed, self._left, reward = False, self._left - 1, 0.0
        else:
            rng: Any = self._np_random
            if type(rng) is _Generator and type(source := rng.bit_generator) is _PCG64:
                d, s = tables.arrivals[bisect_left(tables.last_words, source.random_raw())]
            else:
                d, s = tables.arrivals[bisect_right(tables.cumulative, rng.random())]
            state = queue.copy()
            if state[d] < cap:
                key += digits[d]
            if state[s] < cap:
                key += digits[s]
            state[d] += 1
            state[s] += 1
            workload += weights[d] + weights[s]
            cost += costs[d] + costs[s]
            self._closed, self._left, reward = True, tables.most, -cost
            if self.tape is not None:
                self.tape.append((queue, state))
        self._before, self._queue, self._state = before, queue, state
        self._key, self._workload, self._cost = key, workload, cost
        self._matched = matched
        observation = _array([*state, self._left] if self._by_edge else state, _FLOAT)
        self._steps += 1
        if self._steps > self._overflow:
            observation = observation.clip(max=MAX_COUNT)
        if not self._left:
            key, state = 0, [0] * len(state)  # With no match left, as with no item, only action 0 fits.
        mask = tables.masks.get(key)
        self._mask = mask = tables.mask(key, state) if mask is None else mask
        if self.render_mode == "human":
            self.render()
        info = {"action_mask": mask.copy(), "workload": workload, "queue_cost": queue_cost, "invalid_action": invalid}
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

    @property
    def state(self) -> Array:
        """X, as integers."""
        return np.array(self._state)

    @property
    def last_decision(self) -> Decision:
        return Decision(np.array(self._before), np.array(self._queue), self._closed)

    @property
    def observation(self) -> Array:
        return np.array([*self._state, self._left][: self._tables.size], np.float32).clip(max=MAX_COUNT)

    def make_endless(self, model: ModelLike, invalid_action: str | None) -> None:
        """For `evaluate`: start afresh, on another model of the same graph and with no rendering."""
        spaces = self.observation_space, self.action_space
        MatchingEnv.__init__(self, model, None, self.action_mode, invalid_action or self.invalid_action)
        self.observation_space, self.action_space = spaces

    def _in_place_of(self, masked: int) -> int:
        """The action to try, by the rule `invalid_action`."""
        if self.invalid_action == "raise":
            raise self._masked(masked, self._state)
        self._count_masked(1, self._steps + 1)
        return 0 if self._by_edge or self.invalid_action == "noop" else masked
