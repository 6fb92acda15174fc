"""The variance-reduced estimate of the mean queues.

For any f, the term ψ = E[f(next state) | state] − f(state) has mean zero in steady state. Adding ψ·θ
to the cost keeps its mean, and removes all of its variance when f·θ is the relative value function.
LSTD fits θ so that the corrected cost is uncorrelated with f. The interval comes from the jackknife
over independent chains, refitting θ each time, so it covers the error of the fit too.
"""

import numpy as np
from scipy.special import stdtrit

from gym_matching.support import Array


class Moments:
    """Sums over each chain's slots, of fixed size however long the run.

    `totals` sums [1, ψ, Q] over every slot. `products` sums [1, f]ᵀ[1, f, ψ, Q], which only fits θ,
    and so may come from a sample of the slots.
    """

    def __init__(self, chains: int, functions: int, classes: int) -> None:
        self._size = functions
        self.totals = np.zeros((chains, 1 + functions + classes))
        self.products = np.zeros((chains, 1 + functions, 1 + 2 * functions + classes))

    @classmethod
    def of_chains(cls, parts: list["Moments"]) -> "Moments":
        joined = cls(0, parts[0]._size, 0)
        joined.totals = np.concatenate([part.totals for part in parts])
        joined.products = np.concatenate([part.products for part in parts])
        return joined

    def add_sample(self, chain: int, values: Array, terms: Array, queues: Array, weights: Array | None = None) -> None:
        rows = np.column_stack([np.ones(len(values)), values, terms, queues])
        left = rows[:, : 1 + self._size]
        self.products[chain] += (left if weights is None else left * weights[:, None]).T @ rows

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
