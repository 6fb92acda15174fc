"""The functions f from which the correction builds its guess at a policy's value function."""

import numpy as np

from gym_matching.model import Model
from gym_matching.support import Array
from gym_matching.workload.closed_sets import closed_workloads
from gym_matching.workload.process import Workload

_ALL_PRODUCTS_CLASSES = 12  # That makes 77 functions. With more, the error of their fit outweighs what they add.
_MOST_SETS = 8


def _expected(workload: Workload, levels: Array) -> Array:
    down, level, up = workload.exact_value(np.add.outer([-1, 0, 1], levels))
    return np.asarray(level + workload.up * (up - level) + workload.down * (down - level))


class Basis:
    """Linear forms y of the state, their pairwise products, and the heights: the value function of each
    of the dearest closed sets, from its own relaxation.

    In a small model the forms are the queues themselves. In a large one they are the cost, the total
    and those sets' workloads. A state's *coordinates*, `state @ matrix`, are its forms and then its workloads.
    """

    def __init__(self, model: Model) -> None:
        self.workloads = closed_workloads(model)[:_MOST_SETS]
        classes, split = len(model.classes), len(model.demand)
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

    def values(self, coordinates: Array, after_arrival: bool = False) -> Array:
        """f at each row or, `after_arrival`, its mean once one more pair has come."""
        y = coordinates[:, : len(self.forms)] + after_arrival * self.arrival_mean
        products = y[:, self.pairs[0]] * y[:, self.pairs[1]] + after_arrival * self._spread
        return np.column_stack([y, products, *self._heights(coordinates.T[len(self.forms) :], after_arrival)])

    def _heights(self, workloads: Array, after_arrival: bool) -> list[Array]:
        pairs = zip(self.workloads, workloads, strict=True)
        return [_expected(workload, w) if after_arrival else workload.exact_value(w) for workload, w in pairs]

    def height_totals(self, before: Array, after: Array) -> Array:
        """Σ [E height(Q + A) − height(X)], from the workloads of each X and each Q, as (workloads, slots)."""
        totals = []
        for workload, of_states, of_queues in zip(self.workloads, before, after, strict=True):
            lowest = min(of_states.min(), of_queues.min())
            seen, left = np.bincount(of_states - lowest), np.bincount(of_queues - lowest)
            later = left @ _expected(workload, lowest + np.arange(len(left)))
            totals.append(later - seen @ workload.exact_value(lowest + np.arange(len(seen))))
        return np.array(totals)
