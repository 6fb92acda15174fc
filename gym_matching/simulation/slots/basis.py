"""The functions f with which the control variates approximate a policy's value function, for a `Model`."""

from typing import NamedTuple

import numpy as np

from gym_matching.model import Model
from gym_matching.relaxations.closed_sets import closed_workloads
from gym_matching.relaxations.workload import Workload
from gym_matching.support import Array
from gym_matching.support.jit import jit

_ALL_PRODUCTS_CLASSES = 12  # That makes 77 functions. With more, the error of their fit outweighs what they add.
_MOST_SETS = 8  # The closed sets whose workloads are used.
_LEAST_MARGIN = 256  # The table of values reaches this far beyond the workloads seen, so that it is seldom rebuilt.


class _ValueTable(NamedTuple):
    """Each workload's value function over a range of its levels."""

    lowest: int  # The first level.
    values: Array  # As (2, workloads, levels): the values, and then their means after one more arrival.


def _expected(workload: Workload, levels: Array) -> Array:
    """The mean of the workload's value function after one more arrival, from each of these levels."""
    down, level, up = workload.exact_value(np.add.outer([-1, 0, 1], levels))
    return np.asarray(level + workload.up * (up - level) + workload.down * (down - level))


@jit
def _sum_value_changes(levels: Array, lowest: int, values: Array, totals: Array) -> None:
    for j in range(len(totals)):
        total = 0.0
        for slot in range(levels.shape[2]):
            state = np.uint64(levels[0, j, slot] - lowest)
            queue = np.uint64(levels[1, j, slot] - lowest)
            total += values[1, j, queue] - values[0, j, state]
        totals[j] = total


class SlotBasis:
    """Linear forms y of the state, their pairwise products, and the value function of each of the most costly
    closed sets, from its own workload relaxation.

    In a small model the forms are the queues themselves. In a large one they are the cost, the total
    and those sets' workloads. A state's *coordinates*, `state @ matrix`, are its forms and then its workloads.
    """

    def __init__(self, model: Model) -> None:
        self.workloads = closed_workloads(model)[:_MOST_SETS]
        classes = len(model.classes)
        first_supply = len(model.demand)
        xis = [workload.xi for workload in self.workloads]
        # Balance makes the last queue a sum of the others.
        self.forms: Array = np.eye(classes)[:-1]
        if classes > _ALL_PRODUCTS_CLASSES:
            self.forms = np.array([model.costs / model.costs.max(), np.ones(classes), *xis])
        self.matrix: Array = np.ascontiguousarray(np.array([*self.forms, *xis], dtype=np.float64).T)
        self.pairs = np.triu_indices(len(self.forms))
        self.size = len(self.forms) + len(self.pairs[0]) + len(xis)
        curvatures = [max(workload.c_plus, workload.c_minus) / workload.delta for workload in self.workloads]
        self.steps = np.r_[np.ones(self.size - len(xis)), curvatures]  # The largest second difference of each function.
        # The first two moments of one arrival's forms.
        self.arrival_mean = self.forms @ model.rates
        mixed = self.forms[:, :first_supply] @ model.joint @ self.forms[:, first_supply:].T
        self.arrival_square = (self.forms * model.rates) @ self.forms.T + mixed + mixed.T
        self._arrival_covariance = (self.arrival_square - np.outer(self.arrival_mean, self.arrival_mean))[self.pairs]
        self._table = _ValueTable(0, np.empty((2, len(xis), 0)))

    def values(self, coordinates: Array, after_arrival: bool = False) -> Array:
        """f at each row or, `after_arrival`, its mean once one more pair has come."""
        y = coordinates[:, : len(self.forms)]
        if after_arrival:
            y = y + self.arrival_mean
        firsts, seconds = self.pairs
        products = y[:, firsts] * y[:, seconds]
        if after_arrival:
            products += self._arrival_covariance
        levels = coordinates[:, len(self.forms) :].astype(np.int64)
        table = self._table_covering(levels)
        workload_values = table.values[int(after_arrival), np.arange(levels.shape[1]), levels - table.lowest]
        return np.hstack([y, products, workload_values])

    def workload_value_totals(self, levels: Array) -> Array:
        """Σ [E h(Q + A) − h(X)] for each value function h, from the levels of X and Q as (2, workloads, slots)."""
        table = self._table_covering(levels)
        totals = np.zeros(len(self.workloads))
        _sum_value_changes(levels, table.lowest, table.values, totals)
        return totals

    def _table_covering(self, levels: Array) -> _ValueTable:
        least = int(levels.min()) if levels.size else 0
        most = int(levels.max()) if levels.size else 0
        table = self._table  # Read once, because another thread may replace it.
        if not table.lowest <= least <= most < table.lowest + table.values.shape[2]:
            margin = most - least + _LEAST_MARGIN
            span = np.arange(least - margin, most + margin)
            rows = [(workload.exact_value(span), _expected(workload, span)) for workload in self.workloads]
            table = _ValueTable(least - margin, np.reshape(rows, (-1, 2, len(span))).swapaxes(0, 1).copy())
            self._table = table
        return table
