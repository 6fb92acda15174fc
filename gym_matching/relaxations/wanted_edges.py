"""The edges of a market that a good policy may use.

Users forbid an edge by giving it a reward such as −10⁹. That number says nothing about the market's real costs, so
scales and tolerances are taken from the market without it. An edge is left out in three cases:

- No match on it is ever feasible.
- All its classes abandon, and the match costs more than letting its items wait until they do. A policy could then
  ignore those items in place of matching them, so no optimal policy needs the edge.
- It has a class that never abandons, but the market is stable without it, and the match costs far more than waiting
  at any queue that has a measurable probability.
"""

from dataclasses import replace
from functools import singledispatch

import numpy as np

from gym_matching.errors import ModelError
from gym_matching.model import AnyModel, Market
from gym_matching.model.stability.any_edges import stability_margin
from gym_matching.support import Array

# Waiting costs this many times its usual amount only at queues this many times their mean, whose tail is exponential.
_PROHIBITIVE = 1e3


def abandonment_costs(market: Market) -> Array:
    """By class: the mean cost of an item that waits until it abandons. It is 0 if none arrives, or none abandons."""
    abandons = np.isfinite(market.patience) & (market.rates > 0)
    waits = np.where(abandons, market.patience, 0)
    return np.where(abandons, market.costs * waits + market.losses, 0)


def margin_with(market: Market, kept: Array) -> float:
    """The stability margin of the market with only the edges that are `kept`. It is 0 if no policy is then stable."""
    if np.isinf(market.margin):
        return market.margin
    edges = tuple(edge for edge, is_kept in zip(market.edges, kept, strict=True) if is_kept)
    if not edges:
        return 0.0
    try:
        return stability_margin(replace(market.graph, edges=edges), market.rates, market.patience)
    except ModelError:
        return 0.0


def _without_prohibitive(market: Market, candidates: Array, net_costs: Array) -> Array:
    """The `candidates`, less any whose net cost is far above all other costs and which stability does not need."""
    never_abandons = np.isinf(market.patience) & (market.rates > 0)
    holding_cost = market.costs[never_abandons].sum()
    arrival_rate = market.rates[never_abandons].sum()
    ordinary_cost = max(abandonment_costs(market).max(), market.rewards[candidates].max(initial=0))
    for net_cost in np.unique(net_costs[candidates & (net_costs > 0)]):
        if net_cost > _PROHIBITIVE * ordinary_cost:
            cheaper: Array = candidates & (net_costs < net_cost)
            margin = margin_with(market, cheaper)
            # One more item adds about this much waiting, as in a queue with a single server.
            if margin and net_cost > _PROHIBITIVE * holding_cost * (1 + arrival_rate / margin) / margin:
                return cheaper
        ordinary_cost = max(ordinary_cost, net_cost)
    return candidates


def wanted_edges(market: Market) -> Array:
    """Whether a good policy may use each edge."""
    incidence = market.graph.incidence
    all_arrive = incidence @ (market.rates == 0) == 0
    can_meet = incidence @ (market.patience == 0) <= 1
    all_abandon = incidence @ np.isinf(market.patience) == 0
    net_costs = -market.rewards - incidence @ abandonment_costs(market)
    return _without_prohibitive(market, all_arrive & can_meet & ~(all_abandon & (net_costs > 0)), net_costs)


@singledispatch
def without_unused_prices(model: AnyModel) -> AnyModel:
    """A model with the same classes and the same optimum, and no price that a good policy never pays."""
    return model


@without_unused_prices.register
def market_without_unused_prices(market: Market) -> Market:
    """The market with only its wanted edges, and with no costs in the classes that never arrive."""
    wanted = wanted_edges(market)
    if wanted.all() and market.rates.all():
        return market
    edges = {edge: reward for edge, reward, kept in zip(market.edges, market.rewards, wanted, strict=True) if kept}
    if not edges:  # A market needs an edge. This one is still not worth using, but has a cost of ordinary size.
        edges = {market.edges[0]: -2 * len(market.edges[0]) * abandonment_costs(market).max()}
    demand, supply = market.described()
    for row, rate in zip([*demand.values(), *supply.values()], market.rates, strict=True):
        if not rate:
            row.update(cost=0.0, loss=0.0, patience=0.0)
    if market.graph.two_sided:
        return Market(edges, demand, supply, period=market.period, name=market.name)
    return Market(edges, classes=demand, period=market.period, name=market.name)
