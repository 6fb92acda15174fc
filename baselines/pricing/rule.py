"""Match the feasible edge of largest gain, if that is positive. A gain is the reward plus the items' prices."""

from typing import NamedTuple

import numpy as np

from gym_matching.model import Market
from gym_matching.policy.compiled import CompiledPolicy, Rule, StateRule, View
from gym_matching.relaxations.prices import EdgesByClass, Prices, bids_per_class, edges_by_class, price
from gym_matching.support import Array
from gym_matching.support.jit import helper


class Bidding(NamedTuple):
    """The kernel's parameters. A *bid* is the price of one of the last items of a queue."""

    prices: Prices
    graph: EdgesByClass  # From each edge's first item.
    depth: int  # The most items that one edge takes of a class.
    clock: Array  # The phase, or empty where there is no period.
    bids: Array  # Working memory, with −∞ where no item waits. The last is 0, for padding.


@helper
def write_bids(x: Array, time_bin: int, bidding: Bidding) -> None:
    for k in range(bidding.depth):
        for i in range(len(x)):
            bid = price(bidding.prices, time_bin, i, x[i] - k) if x[i] > k else -np.inf
            bidding.bids[np.uint64(i * bidding.depth + k)] = bid


@helper
def best_link(i: int, graph: EdgesByClass, bids: Array) -> tuple[int, float]:
    """The place of this class's link whose reward and partners' bids are highest, and their sum."""
    best = -1
    most = -np.inf
    for place in range(graph.starts[i], graph.starts[i + 1]):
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
    """The first class, the link and the gain of the best edge, or −1 if none gains. A tie goes to the earlier edge."""
    graph = bidding.graph
    first_class = -1
    best = -1
    most = 0.0
    for i in range(len(x)):
        if graph.starts[i] < graph.starts[i + 1] and x[i]:
            place, offer = best_link(i, graph, bidding.bids)
            gain = offer + bidding.bids[i * bidding.depth]
            if gain > most or (gain == most and best >= 0 and graph.links[place]["edge"] < graph.links[best]["edge"]):
                first_class = i
                best = place
                most = gain
    return first_class, best, most


@helper
def match(x: Array, chosen: Array, bidding: Bidding) -> int:
    time_bin = int(bidding.clock[0] * len(bidding.prices.table)) if len(bidding.clock) else 0
    write_bids(x, time_bin, bidding)
    first_class, place, _ = best_edge(x, bidding)
    if place < 0:
        return 0
    link = bidding.graph.links[place]
    chosen[0] = link["edge"]
    x[first_class] -= 1
    for k in range(len(link["partners"])):
        i = np.int64(link["partners"][k]) // bidding.depth
        if i < len(x):
            x[i] -= 1
    return 1


def bidding_of(market: Market, prices: Prices, graph: EdgesByClass) -> Bidding:
    clock = np.zeros(int(market.period is not None))
    depth = bids_per_class(market)
    return Bidding(prices, graph, depth, clock, np.zeros(len(market.classes) * depth + 1))


def rule_of(market: Market, prices: Prices, graph: EdgesByClass) -> StateRule:
    bidding = bidding_of(market, prices, graph)
    return StateRule(market.graph, match, bidding, view=View(clock=bidding.clock))


class PricePolicy(CompiledPolicy):
    """The policy that given prices define."""

    model: Market

    def __init__(self, market: Market, prices: Prices) -> None:
        super().__init__(market)
        self.prices = prices
        self.reads_clock = market.period is not None
        self._graph = edges_by_class(market, arriving=False)

    def rule(self) -> Rule:
        return rule_of(self.model, self.prices, self._graph)
