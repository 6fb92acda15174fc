"""The variance-reduced estimate of the mean queues, and its interval.

**The control variates.** For any function f, the term ψ = E[f(next state) | state] − f(state) has mean zero in steady
state. So for a vector of such functions (a `Basis`) and any weights θ, the controlled mean

    m(θ) = mean(Q) − mean(ψ)·θ

estimates the mean queues. It has no variance at all when −f·θ is the policy's relative value function.

**The weights** come from least-squares temporal differences (LSTD): θ leaves the controlled Q uncorrelated with f,
that is Cov(f, ψ) θ = Cov(f, Q).

**The interval** has two parts, which are added.

- What the replications saw. The jackknife leaves out one at a time and fits θ again, so it covers the fit's error too.
- What none of them saw. An event that never happened in n slots may still have a chance of 3/n, and no spread among
  the replications shows it. It would move the controlled sum by about one item's cost, plus one step of the fitted
  function, which is large exactly when θ relies on behaviour that the run barely saw.

`benchmarks/intervals.py` measures how often the interval holds.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from gym_matching.support import Array

_CONSTANT = 1e-10  # A function whose variance is below this share of its mean square never varied.
_DEPENDENT = 1e-11  # A combination of standardised functions with less variance than this is rounding.
_UNSEEN_EVENTS = 3  # The rule of three.
_UNSEEN_STEPS = 2  # The least multiple with which the intervals held on models with rare classes.
_FAILED_FIT = 3  # A fit that makes the interval this many times wider had too few slots, and is not used.
_ROUNDING = 1e-7  # Where the basis holds the value function itself, only this share is left.


class Spread(NamedTuple):
    """The two parts of an interval."""

    jackknife: tuple[float, ...]  # How far the cost moves when each replication is left out.
    unseen: float  # The allowance for events that no replication saw.

    @property
    def half_width(self) -> float:
        count = len(self.jackknife)
        return float(stdtrit(count - 1, 0.975) * np.sqrt((count - 1) * np.var(self.jackknife)) + self.unseen)

    def times(self, factor: float) -> "Spread":
        """The spread of the estimate times this factor."""
        return Spread(tuple(factor * each for each in self.jackknife), abs(factor) * self.unseen)

    def of_difference(self, other: "Spread") -> "Spread":
        """The spread of a difference. Replications of the same number may share their arrivals, whose noise cancels."""
        return Spread(tuple(np.subtract(self.jackknife, other.jackknife).tolist()), self.unseen + other.unseen)


class Mean(NamedTuple):
    """Estimated means, and the interval of their cost."""

    means: Array  # Of the queues and then, where matches earn rewards, of the matches.
    half_width: float  # Of their cost, at 95%.
    spread: Spread
    weights: Array  # θ, which is zero for plain means.


class Moments:
    """Sums over each replication's slots, of fixed size however long the run.

    `totals` sums [1, ψ, Q] over every slot. `products` sums [1, f]ᵀ[1, f, ψ, Q], which only fits θ,
    and so may come from a sample of the slots. `steps` holds each function's largest second difference.
    With fewer than `least_samples` rows, no control variates are used.
    """

    def __init__(self, replications: int, steps: Array, targets: int) -> None:
        self.steps = steps
        self._size = len(steps)
        self.samples = 0
        self.least_samples = 0
        self.totals = np.zeros((replications, 1 + len(steps) + targets))
        self.products = np.zeros((replications, 1 + len(steps), 1 + 2 * len(steps) + targets))

    @classmethod
    def of_replications(cls, parts: list["Moments"]) -> "Moments":
        joined = cls(0, parts[0].steps, 0)
        joined.totals = np.concatenate([part.totals for part in parts])
        joined.products = np.concatenate([part.products for part in parts])
        joined.samples = sum(part.samples for part in parts)
        joined.least_samples = parts[0].least_samples
        return joined

    def add_samples(self, values: Array, terms: Array, queues: Array, weights: Array) -> None:
        """Rows of f, ψ and Q. `weights` says how often each occurred in each replication, as (rows, replications)."""
        rows = np.column_stack([np.ones(len(values)), values, terms, queues])
        self.samples += len(rows)
        for products, own in zip(self.products, weights.T, strict=True):
            seen = rows if own.all() else rows[own > 0]
            products += (seen[:, : 1 + self._size] * own[own > 0, None]).T @ seen

    def take_totals_from_samples(self) -> None:
        """For samples that cover every step. The first row of `products` then sums [1, f, ψ, Q]."""
        self.totals = np.delete(self.products[:, 0], np.s_[1 : 1 + self._size], axis=1)

    def fit_weights(self, products: Array) -> Array:
        """θ, as (functions, classes). Many products are zero or equal wherever a policy goes, and get no weight."""
        k = self._size
        means = products / products[0, 0]
        covariance = means[1:, 1:] - np.outer(means[1:, 0], means[0, 1:])
        variance = covariance.diagonal()
        varied = variance > _CONSTANT * means.diagonal()[1:]
        scale = varied / np.sqrt(np.where(varied, variance, 1))
        # Solve in uncorrelated combinations of the functions, each of variance 1, and drop those that do not vary.
        sizes, directions = np.linalg.eigh(covariance[:, :k] * np.outer(scale, scale))
        kept = sizes > _DEPENDENT
        whitening = scale[:, None] * directions[:, kept] / np.sqrt(sizes[kept])
        system = whitening.T @ covariance[:, k : 2 * k] @ whitening
        target = whitening.T @ covariance[:, 2 * k :]
        solution, *_ = np.linalg.lstsq(system, target, rcond=None)
        return np.asarray(whitening @ solution)

    def controlled_mean(self, totals: Array, weights: Array) -> Array:
        """m(θ)."""
        terms, queues = np.split(totals[1:] / totals[0], [self._size])
        return np.asarray(queues - terms @ weights)

    def _mean(self, costs: Array, fitted: bool, item: float) -> Mean:
        totals = self.totals.sum(axis=0)
        products = self.products.sum(axis=0)
        fit = self.fit_weights if fitted else lambda _: np.zeros((self._size, len(costs)))
        leave_one_out = [
            costs @ self.controlled_mean(totals - own_totals, fit(products - own_products))
            for own_totals, own_products in zip(self.totals, self.products, strict=True)
        ]
        weights = fit(products)
        largest_step = (abs(weights @ costs) * self.steps).max(initial=0)
        unseen = _UNSEEN_EVENTS * item + _UNSEEN_STEPS * largest_step
        queues = self.controlled_mean(totals, weights)
        spread = Spread(tuple((np.array(leave_one_out) - costs @ queues).tolist()), float(unseen / totals[0]))
        return Mean(queues, max(spread.half_width, _ROUNDING * abs(float(costs @ queues))), spread, weights)

    def estimate(self, costs: Array, item: float) -> Mean:
        """The controlled means, or the plain ones if the fit fails. `item` is the cost of an unseen event."""
        plain = self._mean(costs, False, item)
        if self.samples < self.least_samples:
            return plain
        controlled = self._mean(costs, True, item)
        return controlled if controlled.half_width <= _FAILED_FIT * plain.half_width else plain
