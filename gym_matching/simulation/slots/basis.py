"""The functions f from which the correction builds its guess at a policy's value function."""

import numpy as np

from gym_matching.model import Model
from gym_matching.relaxations.closed_sets import closed_workloads
from gym_matching.relaxations.workload import Workload
from gym_matching.support import Array
from gym_matching.support.jit import jit

_ALL_PRODUCTS_CLASSES = 12  # That makes 77 functions. With more, the error of their fit outweighs what they add.
_MOST_SETS = 8
_LEAST_MARGIN = 256


def _expected(workload: Workload, levels: Array) -> Array:
    down, level, up = workload.exact_value(np.add.outer([-1, 0, 1], levels))
    return np.asarray(level + workload.up * (up - level) + workload.down * (down - level))


@jit
def _sum_heights(levels: Array, lowest: int, heights: Array, totals: Array) -> None:
    for j in range(len(totals)):
        total = 0.0
        for slot in range(levels.shape[2]):
            state = np.uint64(levels[0, j, slot] - lowest)
            queue = np.uint64(levels[1, j, slot] - lowest)
            total += heights[1, j, queue] - heights[0, j, state]
        totals[j] = total


class SlotBasis:
    """Linear forms y of the state, their pairwise products, and the heights: the value function of each
    of the dearest closed sets, from its own relaxation.

    In a small model the forms are the queues themselves. In a large one they are the cost, the total
    and those sets' workloads. A state's *coordinates*, `state @ matrix`, are its forms and then its workloads.
    """

    def __init__(self, model: Model) -> None:
        self.workloads = closed_workloads(model)[:_MOST_SETS]
        classes = len(model.classes)
        split = len(model.demand)
        xis = [workload.xi for workload in self.workloads]
        # Balance makes the last queue a sum of the others.
        self.forms: Array = (
            np.eye(classes)[:-1]
            if classes <= _ALL_PRODUCTS_CLASSES
            else np.array([model.costs / model.costs.max(), np.ones(classes), *xis])
        )
        self.matrix: Array = np.ascontiguousarray(np.array([*self.forms, *xis], dtype=np.float64).T)
        self.pairs = np.triu_indices(len(self.forms))
        self.size = len(self.forms) + len(self.pairs[0]) + len(xis)
        bends = [max(workload.c_plus, workload.c_minus) / workload.delta for workload in self.workloads]
        self.steps = np.r_[np.ones(self.size - len(xis)), bends]  # The largest second difference of each function.
        # The first two moments of one arrival's forms.
        self.arrival_mean = self.forms @ model.rates
        mixed = self.forms[:, :split] @ model.joint @ self.forms[:, split:].T
        self.arrival_square = (self.forms * model.rates) @ self.forms.T + mixed + mixed.T
        self._spread = (self.arrival_square - np.outer(self.arrival_mean, self.arrival_mean))[self.pairs]
        self._table = 0, np.empty((2, len(xis), 0))

    def values(self, coordinates: Array, after_arrival: bool = False) -> Array:
        """f at each row or, `after_arrival`, its mean once one more pair has come."""
        y = coordinates[:, : len(self.forms)] + after_arrival * self.arrival_mean
        products = y[:, self.pairs[0]] * y[:, self.pairs[1]] + after_arrival * self._spread
        levels = coordinates[:, len(self.forms) :].astype(np.int64)
        lowest, heights = self._heights_around(levels)
        return np.hstack([y, products, heights[int(after_arrival), np.arange(levels.shape[1]), levels - lowest]])

    def height_totals(self, levels: Array) -> Array:
        """Σ [E height(Q + A) − height(X)], from the workloads of each X and each Q, as (2, workloads, slots)."""
        _sum_heights(levels, *self._heights_around(levels), totals := np.zeros(levels.shape[1]))
        return totals

    def _heights_around(self, levels: Array) -> tuple[int, Array]:
        """The lowest level of a table that covers these, and the table: the heights, then their means one pair on."""
        least, most = (int(levels.min()), int(levels.max())) if levels.size else (0, 0)
        lowest, heights = self._table
        if not lowest <= least <= most < lowest + heights.shape[2]:
            margin = most - least + _LEAST_MARGIN
            lowest = least - margin
            span = np.arange(least - margin, most + margin)
            rows = [(workload.exact_value(span), _expected(workload, span)) for workload in self.workloads]
            heights = np.reshape(rows, (-1, 2, len(span))).swapaxes(0, 1).copy()
            self._table = lowest, heights
        return lowest, heights
