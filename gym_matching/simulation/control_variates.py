"""The variance-reduced estimate of the mean queues, and its interval.

**The correction.** For any function f, the term ψ = E[f(next state) | state] − f(state) has mean zero in steady
state. So for a vector of such functions (a `Basis`) and any weights θ, the corrected mean

    m(θ) = mean(Q) − mean(ψ)·θ

estimates the mean queues. It has no variance at all when −f·θ is the policy's relative value function.

**The weights** come from LSTD: θ leaves the corrected Q uncorrelated with f, that is Cov(f, ψ) θ = Cov(f, Q).

**The interval** has two parts, which are added.

- What the chains saw. The jackknife leaves out one chain at a time and fits θ again, so it covers the fit's error too.
- What none of them saw. An event that never happened in n slots may still have a chance of 3/n, and no spread among
  the chains shows it. It would move the corrected sum by about one item's cost, plus one step of the fitted function,
  which is large exactly when θ leans on behaviour that the run barely saw.

`benchmarks/intervals.py` measures how often the interval holds.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from gym_matching.support import Array

_CONSTANT = 1e-10  # A function whose variance is below this share of its mean square never varied.
_DEPENDENT = 1e-11  # A combination of standardised functions with less variance than this is rounding.
# The rule of three, and the least multiple that held on models with rare classes.
_UNSEEN_EVENTS = 3
_UNSEEN_STEPS = 2
_FAILED_FIT = 3  # A fit that makes the interval this many times wider had too few slots, and is not used.
_ROUNDING = 1e-7  # Where the basis holds the value function itself, only this share is left.


class Spread(NamedTuple):
    """The two parts of an interval."""

    jackknife: tuple[float, ...]  # How far the cost moves when each chain is left out.
    unseen: float

    @property
    def half_width(self) -> float:
        count = len(self.jackknife)
        return float(stdtrit(count - 1, 0.975) * np.sqrt((count - 1) * np.var(self.jackknife)) + self.unseen)

    def times(self, factor: float) -> "Spread":
        return Spread(tuple(factor * each for each in self.jackknife), abs(factor) * self.unseen)

    def of_difference(self, other: "Spread") -> "Spread":
        """Chains of one number may share their arrivals, and what they share then cancels."""
        return Spread(tuple(np.subtract(self.jackknife, other.jackknife).tolist()), self.unseen + other.unseen)


class Mean(NamedTuple):
    queues: Array
    half_width: float  # Of their cost, at 95%.
    spread: Spread


class Moments:
    """Sums over each chain's slots, of fixed size however long the run.

    `totals` sums [1, ψ, Q] over every slot. `products` sums [1, f]ᵀ[1, f, ψ, Q], which only fits θ,
    and so may come from a sample of the slots. `steps` says how far one slot can bend each function.
    With fewer than `least_samples` rows, nothing is corrected.
    """

    def __init__(self, chains: int, steps: Array, targets: int) -> None:
        self.steps = steps
        self._size = len(steps)
        self.samples = self.least_samples = 0
        self.totals = np.zeros((chains, 1 + len(steps) + targets))
        self.products = np.zeros((chains, 1 + len(steps), 1 + 2 * len(steps) + targets))

    @classmethod
    def of_chains(cls, parts: list["Moments"]) -> "Moments":
        joined = cls(0, parts[0].steps, 0)
        joined.totals = np.concatenate([part.totals for part in parts])
        joined.products = np.concatenate([part.products for part in parts])
        joined.samples = sum(part.samples for part in parts)
        joined.least_samples = parts[0].least_samples
        return joined

    def add_samples(self, values: Array, terms: Array, queues: Array, weights: Array) -> None:
        """Rows of f, ψ and Q. `weights` says how often each occurred in each chain, as (rows, chains)."""
        rows = np.column_stack([np.ones(len(values)), values, terms, queues])
        self.samples += len(rows)
        for products, own in zip(self.products, weights.T, strict=True):
            seen = rows if own.all() else rows[own > 0]
            products += (seen[:, : 1 + self._size] * own[own > 0, None]).T @ seen

    def fit_weights(self, products: Array) -> Array:
        """θ, as (functions, classes). Many products are zero or equal wherever a policy goes, and get no weight."""
        k = self._size
        means = products / products[0, 0]
        covariance = means[1:, 1:] - np.outer(means[1:, 0], means[0, 1:])
        variance = covariance.diagonal()
        varied = variance > _CONSTANT * means.diagonal()[1:]
        scale = varied / np.sqrt(np.where(varied, variance, 1))
        sizes, directions = np.linalg.eigh(covariance[:, :k] * np.outer(scale, scale))
        white = scale[:, None] * directions[:, sizes > _DEPENDENT] / np.sqrt(sizes[sizes > _DEPENDENT])
        system = white.T @ covariance[:, k : 2 * k] @ white
        target = white.T @ covariance[:, 2 * k :]
        return np.asarray(white @ np.linalg.lstsq(system, target, rcond=None)[0])

    def corrected_mean(self, totals: Array, weights: Array) -> Array:
        """m(θ)."""
        terms, queues = np.split(totals[1:] / totals[0], [self._size])
        return np.asarray(queues - terms @ weights)

    def _mean(self, costs: Array, fitted: bool, item: float) -> Mean:
        totals = self.totals.sum(axis=0)
        products = self.products.sum(axis=0)
        fit = self.fit_weights if fitted else lambda _: np.zeros((self._size, len(costs)))
        without = [
            costs @ self.corrected_mean(totals - own_totals, fit(products - own_products))
            for own_totals, own_products in zip(self.totals, self.products, strict=True)
        ]
        weights = fit(products)
        unseen = _UNSEEN_EVENTS * item + _UNSEEN_STEPS * (abs(weights @ costs) * self.steps).max(initial=0)
        queues = self.corrected_mean(totals, weights)
        spread = Spread(tuple((np.array(without) - costs @ queues).tolist()), float(unseen / totals[0]))
        return Mean(queues, max(spread.half_width, _ROUNDING * abs(float(costs @ queues))), spread)

    def estimate(self, costs: Array, item: float) -> Mean:
        """`item` is what one more item of every class would add to the total cost."""
        plain = self._mean(costs, False, item)
        if self.samples < self.least_samples:
            return plain
        corrected = self._mean(costs, True, item)
        return corrected if corrected.half_width <= _FAILED_FIT * plain.half_width else plain
