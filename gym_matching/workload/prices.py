"""Prices for a market. Mᵢ(k) is what the kth waiting item of class i will cost from now on.

It is negative where an item is worth keeping. The prices add up to a value function, V(x) = Σᵢ Σₖ Mᵢ(k) for k up to xᵢ.
Saved agents hold a `Prices`, and rely on these formulas.
"""

from typing import NamedTuple

import numpy as np

from gym_matching.model import Market
from gym_matching.support import Array
from gym_matching.support.jit import helper


def match_worth(market: Market) -> float:
    """The order of what a match decides."""
    waits = np.where(np.isfinite(market.patience), market.patience, 1 / market.rates.sum())
    return float(abs(market.rewards).max() + (market.costs * waits + market.losses).max()) or 1.0


class Prices(NamedTuple):
    """`table[h, starts[i] + k]` is Mᵢ(k) in the hth of some equal slots of the period. Mᵢ(0) is 0.

    Each class has at least two prices. Beyond its last, a price goes on by its last step.
    """

    table: Array
    starts: Array  # With one more entry, for the end.

    @property
    def longest(self) -> Array:
        """The last k of each class."""
        return np.diff(self.starts) - 1

    def slots_at(self, phases: Array | None) -> Array:
        slots = len(self.table)
        return np.zeros((), np.int64) if phases is None else (np.asarray(phases, np.float64) * slots).astype(np.int64)

    def of(self, counts: Array, slots: Array) -> Array:
        """Mᵢ(xᵢ), for rows of counts that each have a slot."""
        listed = np.minimum(counts, self.longest).astype(np.int64)
        rows, last = slots[..., None], self.starts[1:] - 1
        steps = self.table[rows, last] - self.table[rows, last - 1]
        return np.asarray(self.table[rows, self.starts[:-1] + listed] + (counts - listed) * steps)

    def sums(self) -> Array:
        """The table of Σₖ Mᵢ(k)."""
        running = self.table.cumsum(axis=1)
        return np.asarray(running - np.repeat(running[:, self.starts[:-1]], np.diff(self.starts), axis=1))


@helper
def price(prices: Prices, slot: int, kind: int, count: int) -> float:
    cell, last = prices.starts[kind] + count, prices.starts[kind + 1] - 1
    if cell <= last:
        return float(prices.table[slot, np.uint64(cell)])
    top = prices.table[slot, last]
    return float(top + (cell - last) * (top - prices.table[slot, last - 1]))
