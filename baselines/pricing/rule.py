"""Match the fitting edge of most gain, if that is positive. An edge gains its reward, and its items' prices."""

from typing import NamedTuple

import numpy as np

from gym_matching.model import Market
from gym_matching.policy.compiled import CompiledPolicy, Rule, StateRule, View
from gym_matching.relaxations.prices import Links, Prices, depth_of, links_of, price
from gym_matching.support import Array
from gym_matching.support.jit import helper


class Bidding(NamedTuple):
    prices: Prices
    graph: Links  # From each edge's first item.
    depth: int
    clock: Array
    bids: Array  # Room for them, with −∞ where no item waits. The last is 0, for padding.


@helper
def write_bids(x: Array, slot: int, bidding: Bidding) -> None:
    for k in range(bidding.depth):
        for kind in range(len(x)):
            bid = price(bidding.prices, slot, kind, x[kind] - k) if x[kind] > k else -np.inf
            bidding.bids[np.uint64(kind * bidding.depth + k)] = bid


@helper
def best_link(kind: int, graph: Links, bids: Array) -> tuple[int, float]:
    """The place of this class's link whose reward and partners' bids are highest, and their sum."""
    best = -1
    most = -np.inf
    for place in range(graph.starts[kind], graph.starts[kind + 1]):
        link = graph.links[np.uint64(place)]
        offer = link["reward"]
        for k in range(len(link["partners"])):
            offer += bids[link["partners"][k]]
        if offer > most:
            best = place
            most = offer
    return best, most


@helper
def best_edge(x: Array, bidding: Bidding) -> tuple[int, int, float]:
    """The first class and the link of the edge of most gain, the earliest on a tie, and that gain. −1 if none gains."""
    graph = bidding.graph
    leader = -1
    best = -1
    most = 0.0
    for kind in range(len(x)):
        if graph.starts[kind] < graph.starts[kind + 1] and x[kind]:
            place, offer = best_link(kind, graph, bidding.bids)
            gain = offer + bidding.bids[kind * bidding.depth]
            if gain > most or (gain == most and best >= 0 and graph.links[place]["edge"] < graph.links[best]["edge"]):
                leader = kind
                best = place
                most = gain
    return leader, best, most


@helper
def match(x: Array, chosen: Array, bidding: Bidding) -> int:
    slot = int(bidding.clock[0] * len(bidding.prices.table)) if len(bidding.clock) else 0
    write_bids(x, slot, bidding)
    leader, place, _ = best_edge(x, bidding)
    if place < 0:
        return 0
    link = bidding.graph.links[place]
    chosen[0] = link["edge"]
    x[leader] -= 1
    for k in range(len(link["partners"])):
        kind = np.int64(link["partners"][k]) // bidding.depth
        if kind < len(x):
            x[kind] -= 1
    return 1


def bidding_of(market: Market, prices: Prices, graph: Links) -> Bidding:
    clock = np.zeros(int(market.period is not None))
    depth = depth_of(market)
    return Bidding(prices, graph, depth, clock, np.zeros(len(market.classes) * depth + 1))


def rule_of(market: Market, prices: Prices, graph: Links) -> StateRule:
    bidding = bidding_of(market, prices, graph)
    return StateRule(market.graph, match, bidding, view=View(clock=bidding.clock))


class PricePolicy(CompiledPolicy):
    model: Market

    def __init__(self, market: Market, prices: Prices) -> None:
        super().__init__(market)
        self.prices = prices
        self.reads_clock = market.period is not None
        self._graph = links_of(market, arriving=False)

    def rule(self) -> Rule:
        return rule_of(self.model, self.prices, self._graph)
