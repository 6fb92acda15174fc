"""The queues of one copy of a `Model`, in plain Python.

`ModelSystem.step` has its own copy of the transition in `model/transition.py`. Calling that one would load Numba,
which takes longer than thousands of steps, and a single environment must start without it. This copy also updates the
cost, the workload and the key of the mask as each item moves, so that no step passes over all the classes.
`tests/engine/test_transition.py` checks that the two agree.
"""

from bisect import bisect_left, bisect_right
from operator import mul

import numpy as np

from gym_matching.envs.slots.model_lists import ModelLists
from gym_matching.envs.systems import Decision, Info, Matches, Trace, TracedStep
from gym_matching.model import Model
from gym_matching.model.states import MAX_COUNT
from gym_matching.support import Array

# Looking up an attribute of the `numpy` module is slow, so `step` uses these.
_FLOAT = np.dtype(np.float32)
_array = np.array
_Generator = np.random.Generator
_PCG64 = np.random.PCG64


class ModelSystem:
    """The `QueueSystem` of a `Model`."""

    log_ended = False
    mask: Array

    def __init__(self, model: Model, action_mode: str) -> None:
        self.lists = ModelLists(model, action_mode)
        self._edge_mode = action_mode == "edge"
        self.state: list[int] = []
        self.matched: Matches = []
        self.trace: Trace | None = None

    def is_feasible(self, number: int) -> int:
        entry: int = self.mask.item(number)
        return entry

    def restart(self, rng: np.random.Generator, start: list[int] | None, phases: Array | None) -> None:
        lists = self.lists
        queue = [0] * len(lists.costs) if start is None else start
        state = queue.copy()
        if start is None:
            for item_class in lists.arrivals[bisect_right(lists.cumulative, rng.random())]:
                state[item_class] += 1
        self.state = state
        self.matched = []
        self._before = queue
        self._queue = queue
        self._closed = True
        self._matches_left = lists.max_matches
        self._workload = sum(map(mul, lists.xi, state))
        self._cost = sum(map(mul, lists.costs, state))
        self._mask_key = lists.mask_key(state)
        self._steps_below_cap = MAX_COUNT - max(state)  # A count grows by at most 1 in a step.
        self.mask = lists.mask(self._mask_key, state)

    def report(self) -> tuple[Array, Info]:
        entries = [*self.state, self._matches_left] if self._edge_mode else self.state
        observation = np.array(entries, np.float32).clip(max=MAX_COUNT)
        queue_cost = sum(map(mul, self.lists.costs, self._queue))
        info = {"action_mask": self.mask.copy(), "workload": self._workload}
        return observation, info | {"queue_cost": queue_cost, "invalid_action": False}

    def step(self, number: int, rng: np.random.Generator, invalid: bool) -> tuple[Array, float, bool, bool, Info]:
        # One body with local names: in a step this short, each call or attribute shows in the rate.
        lists = self.lists
        before = self.state
        cap = lists.cap
        place_values = lists.place_values
        xi = lists.xi
        costs = lists.costs
        key = self._mask_key
        workload = self._workload
        cost = self._cost

        # Remove each feasible match.
        state = before.copy()
        matched = [] if self._closed else self.matched
        for pair in lists.pairs[number]:
            demand, supply = pair
            if state[demand] and state[supply]:
                state[demand] = demand_left = state[demand] - 1
                state[supply] = supply_left = state[supply] - 1
                if demand_left < cap:
                    key -= place_values[demand]
                if supply_left < cap:
                    key -= place_values[supply]
                workload -= xi[demand] + xi[supply]
                cost -= costs[demand] + costs[supply]
                matched.append(pair)
        queue = state
        if not lists.integer_costs:  # Rounding errors must not accumulate from step to step.
            cost = sum(map(mul, costs, queue))
        queue_cost = cost

        # Add the arrival, unless the slot stays open for another match.
        if self._edge_mode and number:
            self._closed = False
            self._matches_left -= 1
            reward = 0.0
        else:
            # A raw word of PCG64 chooses the same arrival as `rng.random()` would, and is quicker to draw.
            if type(rng) is _Generator and type(source := rng.bit_generator) is _PCG64:
                demand, supply = lists.arrivals[bisect_left(lists.last_words, source.random_raw())]
            else:
                demand, supply = lists.arrivals[bisect_right(lists.cumulative, rng.random())]
            state = queue.copy()
            if state[demand] < cap:
                key += place_values[demand]
            if state[supply] < cap:
                key += place_values[supply]
            state[demand] += 1
            state[supply] += 1
            workload += xi[demand] + xi[supply]
            cost += costs[demand] + costs[supply]
            self._closed = True
            self._matches_left = lists.max_matches
            reward = -cost
            if self.trace is not None:
                self.trace.append(TracedStep([queue], [state], [True]))

        self._before = before
        self._queue = queue
        self.state = state
        self._mask_key = key
        self._workload = workload
        self._cost = cost
        self.matched = matched

        observation = _array([*state, self._matches_left] if self._edge_mode else state, _FLOAT)
        self._steps_below_cap -= 1
        if self._steps_below_cap < 0:
            observation = observation.clip(max=MAX_COUNT)
        if not self._matches_left:
            # With no match left, as with no item, only action 0 is feasible.
            key = 0
            state = [0] * len(state)
        mask = lists.masks.get(key)
        if mask is None:
            mask = lists.mask(key, state)
        self.mask = mask
        info = {"action_mask": mask.copy(), "workload": workload, "queue_cost": queue_cost, "invalid_action": invalid}
        return observation, reward, False, False, info

    @property
    def last_decision(self) -> Decision:
        return Decision(np.array(self._before), np.array(self._queue), self._closed)
