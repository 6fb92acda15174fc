"""The functions f from which the correction builds its guess at a policy's value function."""

import numpy as np

from gym_matching.model import Model
from gym_matching.support import Array
from gym_matching.workload.process import tight_workloads

_ALL_PRODUCTS_CLASSES = 16  # That makes 135 functions, and the fit's time grows with their square.


class Basis:
    """Linear forms y of the state, their pairwise products, and the heights: ĥ of each tight workload.

    In a small model the forms are the queues themselves. In a large one they are the cost, the total
    and the tight workloads. A state's *coordinates*, `state @ matrix`, are its forms and then its workloads.
    """

    def __init__(self, model: Model) -> None:
        self.workloads = tight_workloads(model)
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
        return [workload.expected_value(w) if after_arrival else workload.value(w) for workload, w in pairs]

    def height_totals(self, before: Array, after: Array) -> Array:
        """Σ [E ĥ(W of Q + A) − ĥ(W of X)], from the workloads of each X and each Q, as (workloads, slots)."""
        totals = []
        for workload, of_states, of_queues in zip(self.workloads, before, after, strict=True):
            lowest = min(of_states.min(), of_queues.min())
            seen, left = np.bincount(of_states - lowest), np.bincount(of_queues - lowest)
            later = left @ workload.expected_value(lowest + np.arange(len(left)))
            totals.append(later - seen @ workload.value(lowest + np.arange(len(seen))))
        return np.array(totals)
