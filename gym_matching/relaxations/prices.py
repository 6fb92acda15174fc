"""Prices for a market. Mᵢ(k) is what the kth waiting item of class i will cost from now on.

It is negative where an item is worth keeping. The prices add up to a value function, V(x) = Σᵢ Σₖ Mᵢ(k) for k up to xᵢ.
The *bids* of a class are the prices of its last few waiting items, which are the ones that a match would remove.

Saved agents hold a `Prices`, and rely on these formulas.
"""

from typing import NamedTuple

import numpy as np

from gym_matching.model import Market
from gym_matching.relaxations.wanted_edges import market_without_unused_prices
from gym_matching.support import Array
from gym_matching.support.jit import helper


def bid_unit(market: Market) -> float:
    """The largest reward plus the largest cost of an item, or 1 if all are 0. Saved agents measure bids in it."""
    waits = np.where(np.isfinite(market.patience), market.patience, 1 / market.rates.sum())
    unit = float(abs(market.rewards).max() + (market.costs * waits + market.losses).max())
    return unit if unit else 1.0


def match_worth(market: Market) -> float:
    """The order of magnitude of the cost that one match of a good policy can change."""
    return bid_unit(market_without_unused_prices(market))


class Prices(NamedTuple):
    """`table[h, starts[i] + k]` is Mᵢ(k) in the h-th of some equal parts of the period. Mᵢ(0) is 0.

    Each class has at least two prices. Beyond its last, a price is extended linearly.
    """

    table: Array
    starts: Array  # With one more entry, for the end.

    @property
    def longest(self) -> Array:
        """The last k of each class."""
        return np.diff(self.starts) - 1

    def bins_at(self, phases: Array | None) -> Array:
        """The part of the period in which each phase lies. With no period there is one part."""
        if phases is None:
            return np.zeros((), np.int64)
        return (np.asarray(phases, np.float64) * len(self.table)).astype(np.int64)

    def of(self, counts: Array, parts: Array) -> Array:
        """Mᵢ(xᵢ) for each row of counts, in its own part of the period."""
        listed = np.minimum(counts, self.longest).astype(np.int64)
        rows = parts[..., None]
        last = self.starts[1:] - 1
        slopes = self.table[rows, last] - self.table[rows, last - 1]
        return np.asarray(self.table[rows, self.starts[:-1] + listed] + (counts - listed) * slopes)

    def bids(self, counts: Array, parts: Array, depth: int, missing: float) -> Array:
        """For each class, the prices of its last `depth` items, from the last. `missing` stands where there is none."""
        bids = [np.where(counts > k, self.of(np.maximum(counts - k, 0), parts), missing) for k in range(depth)]
        return np.stack(bids, axis=-1).reshape(*counts.shape[:-1], -1)

    def sums(self) -> Array:
        """The table of Σₖ Mᵢ(k)."""
        running = self.table.cumsum(axis=1)
        before_each_class = running[:, self.starts[:-1]]
        return np.asarray(running - np.repeat(before_each_class, np.diff(self.starts), axis=1))


def bids_per_class(market: Market) -> int:
    """The most items that one edge takes of a class, which is the number of bids for each class."""
    return int(market.graph.needs.max())


def bid_positions(market: Market) -> Array:
    """The position among the bids of each item of each edge, as (edges, width). Padding points just past the bids."""
    depth = bids_per_class(market)
    needs = market.graph.needs
    return np.where(needs > 0, market.ends * depth + needs - 1, len(market.classes) * depth)


class EdgesByClass(NamedTuple):
    """The edges on which an item can be matched, by class. Class i has `links[starts[i] : starts[i + 1]]`."""

    starts: Array
    links: Array  # Records of an `edge`, its `reward`, and the positions of its other items' bids, as `partners`.


def edges_by_class(market: Market, arriving: bool) -> EdgesByClass:
    """List each edge under each of its classes, for an `arriving` item. Otherwise list it once, under its first."""
    graph = market.graph
    edges, columns = np.nonzero(graph.needs == 1 if arriving else graph.needs[:, :1])
    order = np.argsort(graph.ends[edges, columns], kind="stable")
    edges = edges[order]
    columns = columns[order]
    classes = graph.ends[edges, columns]
    places = bid_positions(market)[edges]
    if arriving:  # The arriving item has no bid, so further items of its own class each take the bid before.
        places = places - ((graph.ends[edges] == classes[:, None]) & (graph.needs[edges] > 1))
    width = places.shape[1]
    is_partner = np.arange(width) != columns[:, None]
    links = np.empty(len(edges), [("reward", "f8"), ("edge", "i4"), ("partners", "u4", (width - 1,))])
    links["reward"] = market.rewards[edges]
    links["edge"] = edges
    links["partners"] = places[is_partner].reshape(len(edges), -1)
    starts = np.r_[0, np.bincount(classes, minlength=len(market.classes)).cumsum()]
    return EdgesByClass(starts, links)


@helper
def price(prices: Prices, part: int, kind: int, count: int) -> float:
    """`Prices.of` for one class, in compiled code."""
    cell = prices.starts[kind] + count
    last = prices.starts[kind + 1] - 1
    if cell <= last:
        return float(prices.table[part, np.uint64(cell)])
    top = prices.table[part, last]
    return float(top + (cell - last) * (top - prices.table[part, last - 1]))
