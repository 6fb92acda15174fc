"""A step's cost in a market with the luck taken out: its mean, given the decision.

With steady arrivals at the rate Λ, an item waits 1/(Λ + γ) on average before it leaves or another arrives, and leaves
first with γ times that chance. Over a cycle that wait is an integral through the parts to come. It holds for
exponential patience alone.
"""

import numpy as np
from scipy.special import exprel

from gym_matching.model import Market
from gym_matching.model.cycle import Cycle
from gym_matching.support import Array


class _CyclicWaits:
    def __init__(self, cycle: Cycle, leaving: Array) -> None:
        self._cycle = cycle
        self._leaving = leaving
        self._length = cycle.period / len(cycle)
        self._from_start = np.zeros((len(cycle) + 1, len(leaving)))  # The wait from the start of each part.
        self._go_back()
        outlasting = -cycle.arrivals - cycle.period * leaving  # The log of the chance to wait through a whole period.
        self._from_start[-1] = self._from_start[0] / -np.expm1(outlasting)
        self._go_back()

    def _go_back(self) -> None:
        for part in reversed(range(len(self._cycle))):
            self._from_start[part] = self._wait(np.array(part), np.array(self._length))

    def _wait(self, parts: Array, left: Array) -> Array:
        """With this much time left in each part."""
        exponents = -(self._cycle.totals[parts][..., None] + self._leaving) * left[..., None]
        return np.asarray(left[..., None] * exprel(exponents) + np.exp(exponents) * self._from_start[parts + 1])

    def __call__(self, phases: Array) -> Array:
        parts = self._cycle.part_at(phases)
        return self._wait(parts, np.asarray((parts + 1) * self._length - np.float64(self._cycle.period) * phases))


class ExpectedCost:
    def __init__(self, market: Market) -> None:
        law = market.dynamics
        self._graph = market.graph
        self._rates = market.costs + market.losses * law.leaving  # Of one item, per unit of time.
        self._at_once = np.where(law.lasting, 0, market.losses)
        self._lasting = law.lasting
        self._steady_paces = market.rates.sum() + law.leaving
        self._cyclic = None if market.cycle is None else _CyclicWaits(market.cycle, law.leaving)
        self._rewards = np.r_[market.rewards, 0]

    def __call__(self, before: Array, after: Array, closed: Array | bool = True, phase: Array | None = None) -> Array:
        if self._cyclic is None or phase is None:
            prices = self._rates / self._steady_paces
        else:
            prices = self._rates * self._cyclic(np.asarray(phase))
        waiting = (after * (prices * self._lasting + self._at_once)).sum(axis=-1)
        return np.asarray(waiting - self._rewards[self._graph.edges_of(before - after)])
