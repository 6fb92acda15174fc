"""One copy of a `Model`, in plain Python. A call into compiled code would take longer than its whole step."""

from bisect import bisect_left, bisect_right
from operator import mul

import numpy as np

from gym_matching.envs.cores import Decision, Info, Pairs, Tape, Taped
from gym_matching.envs.slots.model_lists import Tables
from gym_matching.model import Model
from gym_matching.model.states import MAX_COUNT
from gym_matching.support import Array

# Finding a name in NumPy is slow, so `step` uses these.
_FLOAT = np.dtype(np.float32)
_array = np.array
_Generator = np.random.Generator
_PCG64 = np.random.PCG64


class SlotCore:
    over = False
    mask: Array

    def __init__(self, model: Model, action_mode: str) -> None:
        self.tables = Tables(model, action_mode)
        self._by_edge = action_mode == "edge"
        self.state: list[int] = []
        self.matched: Pairs = []
        self.tape: Tape | None = None

    def fits(self, number: int) -> int:
        entry: int = self.mask.item(number)
        return entry

    def restart(self, rng: np.random.Generator, start: list[int] | None, phases: Array | None) -> None:
        tables = self.tables
        queue = [0] * len(tables.costs) if start is None else start
        state = queue.copy()
        if start is None:
            for item in tables.arrivals[bisect_right(tables.cumulative, rng.random())]:
                state[item] += 1
        self.state = state
        self.matched = []
        self._before = self._queue = queue
        self._closed = True
        self._left = tables.most
        self._workload = sum(map(mul, tables.weights, state))
        self._cost = sum(map(mul, tables.costs, state))
        self._key = sum(min(count, tables.cap) * digit for count, digit in zip(state, tables.digits, strict=True))
        self._safe_steps = MAX_COUNT - max(state)  # No count can pass the limit within so many.
        self.mask = tables.mask(self._key, state)

    def report(self) -> tuple[Array, Info]:
        observation = np.array([*self.state, self._left][: self.tables.size], np.float32).clip(max=MAX_COUNT)
        queue_cost = sum(map(mul, self.tables.costs, self._queue))
        info = {"action_mask": self.mask.copy(), "workload": self._workload}
        return observation, info | {"queue_cost": queue_cost, "invalid_action": False}

    def step(self, number: int, rng: np.random.Generator, invalid: bool) -> tuple[Array, float, bool, bool, Info]:
        # One body with local names: in a step this short, each call or attribute shows in the rate.
        tables = self.tables
        before = self.state
        cap = tables.cap
        digits = tables.digits
        weights = tables.weights
        costs = tables.costs
        key = self._key
        workload = self._workload
        cost = self._cost
        state = before.copy()
        matched = [] if self._closed else self.matched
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
        if not tables.whole_costs:  # Rounding must not add up.
            cost = sum(map(mul, costs, queue))
        queue_cost = cost
        if self._by_edge and number:
            self._closed = False
            self._left -= 1
            reward = 0.0
        else:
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
            self._closed = True
            self._left = tables.most
            reward = -cost
            if self.tape is not None:
                self.tape.append(Taped([queue], [state], [True]))
        self._before = before
        self._queue = queue
        self.state = state
        self._key = key
        self._workload = workload
        self._cost = cost
        self.matched = matched
        observation = _array([*state, self._left] if self._by_edge else state, _FLOAT)
        self._safe_steps -= 1
        if self._safe_steps < 0:
            observation = observation.clip(max=MAX_COUNT)
        if not self._left:
            # With no match left, as with no item, only action 0 fits.
            key = 0
            state = [0] * len(state)
        mask = tables.masks.get(key)
        self.mask = mask = tables.mask(key, state) if mask is None else mask
        info = {"action_mask": mask.copy(), "workload": workload, "queue_cost": queue_cost, "invalid_action": invalid}
        return observation, reward, False, False, info

    @property
    def last_decision(self) -> Decision:
        return Decision(np.array(self._before), np.array(self._queue), self._closed)
