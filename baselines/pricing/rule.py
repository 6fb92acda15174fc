"""Match the fitting edge of most gain, if that is positive. An edge gains its reward, and its items' prices."""

from typing import NamedTuple

import numpy as np

from gym_matching.model import Market
from gym_matching.policy.compiled import StateRule
from gym_matching.support import Array
from gym_matching.support.jit import helper
from gym_matching.workload.prices import Prices, price


class Links(NamedTuple):
    """Links `starts[i]` to `starts[i + 1]` lead from class i to its neighbours."""

    starts: Array
    links: Array  # Each one's `partner`, `edge` and `reward`.


def links_of(market: Market) -> Links:
    own, other = market.ends.ravel(), market.ends[:, ::-1].ravel()
    order = np.argsort(own, kind="stable")
    links = np.empty(len(order), [("partner", "u4"), ("edge", "i4"), ("reward", "f8")])
    links["partner"] = other[order]
    links["edge"] = order // 2
    links["reward"] = market.rewards[order // 2]
    return Links(np.r_[0, np.bincount(own, minlength=len(market.classes)).cumsum()], links)


class Bidding(NamedTuple):
    prices: Prices
    graph: Links
    ends: Array
    demand: int  # How many classes it has.
    clock: Array
    bids: Array  # Room for the price of each class's last item, or −∞ where none waits.


@helper
def write_bids(x: Array, slot: int, bidding: Bidding) -> None:
    for kind in range(len(x)):
        bidding.bids[kind] = price(bidding.prices, slot, kind, x[kind]) if x[kind] else -np.inf


@helper
def best_link(kind: int, bidding: Bidding) -> tuple[int, float]:
    """The edge of this class whose reward and partner's bid are highest, and their sum."""
    best, most = np.int64(-1), -np.inf
    for place in range(bidding.graph.starts[kind], bidding.graph.starts[kind + 1]):
        link = bidding.graph.links[np.uint64(place)]
        offer = link["reward"] + bidding.bids[link["partner"]]
        if offer > most:
            best, most = np.int64(link["edge"]), offer
    return int(best), most


@helper
def best_edge(x: Array, bidding: Bidding) -> tuple[int, float]:
    """The edge of most gain, the earliest on a tie, and that gain. −1 and 0 if none gains."""
    best, most = -1, 0.0
    for kind in range(bidding.demand):
        if x[kind]:
            edge, offer = best_link(kind, bidding)
            gain = offer + bidding.bids[kind]
            if gain > most or (gain == most and edge < best):
                best, most = edge, gain
    return best, most


@helper
def match(x: Array, chosen: Array, bidding: Bidding) -> int:
    slot = int(bidding.clock[0] * len(bidding.prices.table)) if len(bidding.clock) else 0
    write_bids(x, slot, bidding)
    edge, _ = best_edge(x, bidding)
    if edge < 0:
        return 0
    chosen[0] = edge
    for kind in bidding.ends[edge]:
        x[kind] -= 1
    return 1


def bidding_of(market: Market, prices: Prices, graph: Links) -> Bidding:
    clock = np.zeros(int(market.period is not None))
    return Bidding(prices, graph, market.ends, len(market.demand), clock, np.empty(len(market.classes)))


def rule_of(market: Market, prices: Prices, graph: Links) -> StateRule:
    bidding = bidding_of(market, prices, graph)
    return StateRule(market.graph, match, bidding, clock=bidding.clock)
