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
        rows = slots[..., None]
        last = self.starts[1:] - 1
        steps = self.table[rows, last] - self.table[rows, last - 1]
        return np.asarray(self.table[rows, self.starts[:-1] + listed] + (counts - listed) * steps)

    def bids(self, counts: Array, slots: Array, depth: int, missing: float) -> Array:
        """For each class, the prices of its last `depth` items, from the last. `missing` stands where there is none."""
        each = [np.where(counts > k, self.of(np.maximum(counts - k, 0), slots), missing) for k in range(depth)]
        return np.stack(each, axis=-1).reshape(*counts.shape[:-1], -1)

    def sums(self) -> Array:
        """The table of Σₖ Mᵢ(k)."""
        running = self.table.cumsum(axis=1)
        return np.asarray(running - np.repeat(running[:, self.starts[:-1]], np.diff(self.starts), axis=1))


def depth_of(market: Market) -> int:
    """The most items that one edge takes of a class. A state has that many *bids* a class: its last items' prices."""
    return int(market.graph.needs.max())


def bid_places(market: Market) -> Array:
    """Where the items of each edge stand among the bids, as (edges, width). Padding stands after them all."""
    depth = depth_of(market)
    needs = market.graph.needs
    return np.where(needs > 0, market.ends * depth + needs - 1, len(market.classes) * depth)


class Links(NamedTuple):
    """Links `starts[i]` to `starts[i + 1]` lead from one item of class i to the others of an edge."""

    starts: Array
    links: Array  # Each one's `edge` and `reward`, and the places of the other items' bids, as `partners`.


def links_of(market: Market, arriving: bool) -> Links:
    """From an item that is `arriving`, and so has no bid, to each edge of its class. Or else from each edge's first."""
    graph = market.graph
    places = bid_places(market)
    edges, ends = np.nonzero(graph.needs == 1 if arriving else graph.needs[:, :1])
    order = np.argsort(graph.ends[edges, ends], kind="stable")
    edges = edges[order]
    ends = ends[order]
    own = graph.ends[edges, ends]
    places = places[edges] - (arriving & (graph.ends[edges] == own[:, None]) & (graph.needs[edges] > 1))
    others = np.arange(places.shape[1]) != ends[:, None]
    links = np.empty(len(edges), [("reward", "f8"), ("edge", "i4"), ("partners", "u4", (places.shape[1] - 1,))])
    links["reward"] = market.rewards[edges]
    links["edge"] = edges
    links["partners"] = places[others].reshape(len(edges), -1)
    return Links(np.r_[0, np.bincount(own, minlength=len(market.classes)).cumsum()], links)


@helper
def price(prices: Prices, slot: int, kind: int, count: int) -> float:
    cell = prices.starts[kind] + count
    last = prices.starts[kind + 1] - 1
    if cell <= last:
        return float(prices.table[slot, np.uint64(cell)])
    top = prices.table[slot, last]
    return float(top + (cell - last) * (top - prices.table[slot, last - 1]))
