"""The variance-reduced estimate of the mean queues.

For any f, the term ψ = E[f(next state) | state] − f(state) has mean zero in steady state. Adding ψ·θ
to the cost keeps its mean, and removes all of its variance when f·θ is the relative value function.
LSTD fits θ so that the corrected cost is uncorrelated with f. The interval comes from the jackknife
over independent chains, refitting θ each time, so it covers the error of the fit too.
"""

import numpy as np
from scipy.special import stdtrit

from gym_matching._support import Array
from gym_matching.model import Model
from gym_matching.workload.process import tight_workloads

_ALL_PRODUCTS_CLASSES = 16


class Basis:
    """The functions f: linear forms y of the state, their pairwise products, and ĥ of each tight workload.

    In a small model the forms are the queues themselves. In a large one they are the cost, the total
    and the tight workloads. Methods take `coordinates`: the forms, followed by the workloads.
    """

    def __init__(self, model: Model) -> None:
        self.workloads = tight_workloads(model)
        classes, split = len(model.classes), len(model.demand)
        xis = [workload.xi for workload in self.workloads]
        # Balance makes the last queue a sum of the others.
        forms = (
            np.eye(classes)[:-1]
            if classes <= _ALL_PRODUCTS_CLASSES
            else np.array([model.costs, np.ones(classes), *xis])
        )
        self.matrix: Array = np.ascontiguousarray(np.array([*forms, *xis], dtype=np.float64).T)
        self._forms = len(forms)
        self._pairs = np.triu_indices(len(forms))
        self.size = len(forms) + len(self._pairs[0]) + len(xis)
        # The first two moments of one arrival's forms.
        self._drift = forms @ model.rates
        mixed = forms[:, :split] @ model.joint @ forms[:, split:].T
        self._spread = (forms * model.rates) @ forms.T + mixed + mixed.T - np.outer(self._drift, self._drift)

    def values(self, coordinates: Array, after_arrival: bool = False) -> Array:
        """f at each row or, `after_arrival`, its mean once one more pair has come."""
        y = coordinates[:, : self._forms] + after_arrival * self._drift
        products = y[:, self._pairs[0]] * y[:, self._pairs[1]] + after_arrival * self._spread[self._pairs]
        heights = [
            workload.expected_value(w) if after_arrival else workload.value(w)
            for workload, w in zip(self.workloads, coordinates.T[self._forms :], strict=True)
        ]
        return np.column_stack([y, products, *heights])

    def total_terms(self, start: Array, end: Array, sums: Array, moves: Array, workloads: Array) -> Array:
        """The sum over a run of E f(Q + A) − f(X), without forming f in each slot.

        The sum telescopes to the ends of the run and what each arrival added to the products. `start`,
        `end` and `sums` are the coordinates of the first Q, the last, and the sum of all but the first.
        Row i of `moves` counts the arrivals of class i, then sums the coordinates just before and just
        after them. `workloads` holds those of each X and each Q, as (2, workloads, slots).
        """
        size, count = self._forms, workloads.shape[2]
        forms, start, end = self.matrix[:, :size].T, start[:size], end[:size]
        linear = end - start - forms @ moves[:, 0] + count * self._drift
        half = np.outer(sums[:size], self._drift) - forms @ moves[:, 1 : 1 + size] / 2
        square = self._spread + np.outer(self._drift, self._drift)
        gram = np.outer(end, end) - np.outer(start, start) + half + half.T + count * square
        heights = []
        for workload, (before, after) in zip(self.workloads, workloads.swapaxes(0, 1), strict=True):
            lowest = min(before.min(), after.min())
            seen, left = np.bincount(before - lowest), np.bincount(after - lowest)
            later = left @ workload.expected_value(lowest + np.arange(len(left)))
            heights.append(later - seen @ workload.value(lowest + np.arange(len(seen))))
        return np.r_[linear, gram[self._pairs], heights]


class Moments:
    """Sums over each chain's slots, of fixed size however long the run.

    `totals` sums [1, ψ, Q] over every slot. `products` sums [1, f]ᵀ[1, f, ψ, Q], which only fits θ,
    and so may come from a sample of the slots.
    """

    def __init__(self, chains: int, functions: int, classes: int) -> None:
        self._size = functions
        self.totals = np.zeros((chains, 1 + functions + classes))
        self.products = np.zeros((chains, 1 + functions, 1 + 2 * functions + classes))

    def add_sample(self, chain: int, values: Array, terms: Array, queues: Array, weights: Array) -> None:
        rows = np.column_stack([np.ones(len(values)), values, terms, queues])
        self.products[chain] += (rows[:, : 1 + self._size] * weights[:, None]).T @ rows

    def _mean_queues(self, totals: Array, products: Array, corrected: bool) -> Array:
        k = self._size
        terms, queues = np.split(totals[1:] / totals[0], [k])
        if not corrected:
            return queues
        means = products / products[0, 0]
        covariance = means[1:, 1:] - np.outer(means[1:, 0], means[0, 1:])
        # Keep the directions in which f varied: many products are zero, or equal, wherever a policy goes.
        variance = covariance.diagonal()
        varied = variance > 1e-10 * means.diagonal()[1:]
        scale = varied / np.sqrt(np.where(varied, variance, 1))
        sizes, directions = np.linalg.eigh(covariance[:, :k] * np.outer(scale, scale))
        kept = sizes > 1e-11
        white = scale[:, None] * directions[:, kept] / np.sqrt(sizes[kept])
        system, target = white.T @ covariance[:, k : 2 * k] @ white, white.T @ covariance[:, 2 * k :]
        return queues - terms @ white @ np.linalg.lstsq(system, target, rcond=None)[0]

    def _jackknife(self, costs: Array, corrected: bool) -> tuple[Array, float]:
        totals, products, count = self.totals.sum(axis=0), self.products.sum(axis=0), len(self.totals)
        without = [
            costs @ self._mean_queues(totals - own_totals, products - own_products, corrected)
            for own_totals, own_products in zip(self.totals, self.products, strict=True)
        ]
        half_width = stdtrit(count - 1, 0.975) * np.sqrt((count - 1) * np.var(without))
        return self._mean_queues(totals, products, corrected), float(half_width)

    def estimate(self, costs: Array) -> tuple[Array, float]:
        """The mean queues, and the 95% half-width of their cost. The plain average serves if it is tighter."""
        queues, half_width = min((self._jackknife(costs, fit) for fit in (True, False)), key=lambda pair: pair[1])
        # Where the basis holds the value function itself, only rounding is left.
        return queues, max(half_width, 1e-7 * abs(float(costs @ queues)))
