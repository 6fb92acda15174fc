"""The expected cost of a step in a market, given the decision. It has the mean of the true cost, without its noise.

With steady arrivals at the rate Λ, an item waits 1/(Λ + γ) on average until it abandons or another item arrives. The
probability that it abandons first is γ times that wait. When the rates follow a cycle, the wait is an integral over the
parts of the period to come. All this holds only for exponential patience.
"""

import numpy as np
from scipy.special import exprel

from gym_matching.model import Market
from gym_matching.model.cycle import Cycle
from gym_matching.support import Array


class _CyclicWaits:
    """Each class's mean wait until it abandons or another item arrives, as a function of the phase."""

    def __init__(self, cycle: Cycle, abandonment_rates: Array) -> None:
        self._cycle = cycle
        self._abandonment_rates = abandonment_rates
        self._part_length = cycle.period / len(cycle)
        # The wait from the start of each part. The last row is the start of the next period.
        self._from_start = np.zeros((len(cycle) + 1, len(abandonment_rates)))
        # The first pass counts one period alone. A geometric series adds all later ones, and the second pass uses that.
        self._fill_backward()
        log_chance_to_outlast_period = -cycle.arrivals - cycle.period * abandonment_rates
        self._from_start[-1] = self._from_start[0] / -np.expm1(log_chance_to_outlast_period)
        self._fill_backward()

    def _fill_backward(self) -> None:
        for part in reversed(range(len(self._cycle))):
            self._from_start[part] = self._wait(np.array(part), np.array(self._part_length))

    def _wait(self, parts: Array, time_left: Array) -> Array:
        """The wait from a moment with this much time left in each part."""
        exponents = -(self._cycle.totals[parts][..., None] + self._abandonment_rates) * time_left[..., None]
        within_part = time_left[..., None] * exprel(exponents)
        return np.asarray(within_part + np.exp(exponents) * self._from_start[parts + 1])

    def __call__(self, phases: Array) -> Array:
        parts = self._cycle.part_at(phases)
        time_left = (parts + 1) * self._part_length - np.float64(self._cycle.period) * phases
        return self._wait(parts, np.asarray(time_left))


class ExpectedCost:
    """The mean waiting cost and loss until the next arrival, less the reward of the match."""

    def __init__(self, market: Market) -> None:
        dynamics = market.dynamics
        self._graph = market.graph
        self._cost_rates = market.costs + market.losses * dynamics.leaving  # Of one item, per unit of time.
        self._can_wait = dynamics.lasting
        self._immediate_losses = np.where(dynamics.lasting, 0, market.losses)
        self._steady_event_rates = market.rates.sum() + dynamics.leaving
        self._cyclic_waits = None if market.cycle is None else _CyclicWaits(market.cycle, dynamics.leaving)
        self._rewards = np.r_[market.rewards, 0]  # The last is for no match.

    def __call__(self, before: Array, after: Array, closed: Array | bool = True, phase: Array | None = None) -> Array:
        if self._cyclic_waits is None or phase is None:
            waiting_costs = self._cost_rates / self._steady_event_rates
        else:
            waiting_costs = self._cost_rates * self._cyclic_waits(np.asarray(phase))
        item_costs = waiting_costs * self._can_wait + self._immediate_losses
        rewards = self._rewards[self._graph.edges_of(before - after)]
        return np.asarray((after * item_costs).sum(axis=-1) - rewards)
