"""The hindsight optimum: the best matching of a log, with every arrival and deadline known.

Two items can be matched if one arrives while the other waits, and it is best to match them at that arrival. That earns
the edge's reward, and saves both items the rest of their waiting cost and their loss. Each item is matched once at
most, so this is an assignment problem. Each match is made at a different arrival, so the rule of one match after each
arrival costs nothing more, and no policy does better on this log. Hindsight may also pass over the oldest item of a
class, which no policy can.

A market with no sides is no assignment problem, and `hindsight_program.py` solves it instead. It also takes a market
whose prices lie so far apart that the assignment solver, which rounds them, would lose the small ones.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from gym_matching.errors import TooManyStatesError
from gym_matching.exact.log_costs import LogCosts, Matching
from gym_matching.exact.waiting import arrivals_while_waiting
from gym_matching.model import Market
from gym_matching.model.log import Schedule
from gym_matching.support import Array

MAX_ARRIVALS = 200_000
MAX_PAIRS = 5_000_000
_LARGEST_GAIN = 2.0**36  # The assignment solver can cycle on rounding errors, so gains become integers up to this.
# These limit the largest gain of a pair, as a multiple of the least price.
_EXACT_RANGE = 1e5  # Up to this, rounding the gains does no harm.
_USEFUL_RANGE = 1e9  # Up to this, the assignment still gives a close lower bound.
_LOOSEST = 0.01  # A bound that may be too low by more than this share of the costs and rewards is withheld.
_MOST_PROGRAM_PAIRS = 30_000  # The linear program takes a few seconds for this many pairs.


class _Pairs(NamedTuple):
    """Pairs of items that could be matched."""

    earlier: Array
    later: Array
    edges: Array

    def select(self, which: Array) -> "_Pairs":
        return _Pairs(self.earlier[which], self.later[which], self.edges[which])


def hindsight_name(relaxed: bool) -> str:
    """What reports call the result."""
    return "relaxation of the hindsight optimum" if relaxed else "hindsight optimum"


def _too_large(size: str) -> TooManyStatesError:
    return TooManyStatesError(
        f"The hindsight optimum takes up to {MAX_ARRIVALS:,} arrivals and {MAX_PAIRS:,} pairs that could be matched, "
        f"and this log has {size}. Use a shorter part of it."
    )


def _feasible_pairs(market: Market, schedule: Schedule, edges: Array) -> _Pairs:
    """The pairs of items that could be matched on these edges."""
    times, classes, deadlines = schedule
    order = np.argsort(classes, kind="stable")
    items = np.split(order, np.searchsorted(classes[order], np.arange(1, len(market.classes))))
    parts = []
    total = 0
    for edge, (demand, supply) in zip(edges, market.ends[edges], strict=True):
        for waiting, arriving in (items[demand], items[supply]), (items[supply], items[demand]):
            ranges = arrivals_while_waiting(waiting, arriving, times, deadlines)
            total += ranges.total
            if total > MAX_PAIRS:
                raise _too_large("more pairs")
            earlier = np.repeat(waiting, ranges.counts)
            later = arriving[ranges.positions()]
            parts.append(np.array([earlier, later, np.full(len(later), edge)]))
    return _Pairs(*np.hstack(parts))


def _best_assignment(demand_items: Array, supply_items: Array, gains: Array) -> Array:
    """Which of these pairs give the largest total gain, with each item used once at most."""
    _, rows = np.unique(demand_items, return_inverse=True)
    _, columns = np.unique(supply_items, return_inverse=True)
    if rows.max() > columns.max():  # The side with fewer items gives the rows.
        rows, columns = columns, rows
    height = rows.max() + 1
    width = columns.max() + 1
    # The solver assigns every row, so each also gets a column of its own, which stands for no match.
    every_row = np.arange(height)
    all_rows = np.r_[rows, every_row].astype(np.int32)
    all_columns = np.r_[columns, width + every_row].astype(np.int32)
    integer_gains = np.round(np.r_[gains, np.zeros(height)] / gains.max() * _LARGEST_GAIN)
    weights = coo_array((1 + _LARGEST_GAIN - integer_gains, (all_rows, all_columns)))
    _, partners = min_weight_full_bipartite_matching(weights.tocsr())
    return np.asarray(partners[rows] == columns)


def _by_program(costs: LogCosts, whole: bool) -> Matching:
    from gym_matching.exact.hindsight_program import best_matches  # SciPy's solvers are slow to import.

    return best_matches(costs, whole)


def _by_assignment(costs: LogCosts, pairs: _Pairs, gains: Array) -> Matching:
    market = costs.market
    times, classes, _ = costs.schedule
    demand_is_earlier = classes[pairs.earlier] < len(market.demand)
    demand_items = np.where(demand_is_earlier, pairs.earlier, pairs.later)
    supply_items = np.where(demand_is_earlier, pairs.later, pairs.earlier)
    chosen = _best_assignment(demand_items, supply_items, gains)
    earlier, later, edges = pairs.select(chosen)
    if gains.max() <= _EXACT_RANGE * costs.least_price(pairs.edges):
        return Matching(costs.unmatched, times[later], gains[chosen])

    # Charge each item what it really costs, so that no large loss is first added and then taken off again.
    charges = costs.unmatched.copy()
    charges[earlier] = costs.waiting(earlier, times[later])
    charges[later] = 0
    rewards = market.rewards[edges]
    # Rounding moved each gain by half a step at most, both in this matching and in the best one.
    step = gains.max() / _LARGEST_GAIN
    candidates = np.unique(demand_items)
    if step * len(candidates) > _LOOSEST * (charges.sum() + abs(rewards).sum()):
        raise TooManyStatesError(
            f"With prices this far apart, the hindsight optimum takes up to {_MOST_PROGRAM_PAIRS:,} pairs that could "
            f"be matched, and this log has {len(gains):,}. Use a shorter part of it, or lower the largest price."
        )
    charges[candidates] -= step
    return Matching(charges, times[later], rewards, relaxed=True)


def _two_sided_matching(costs: LogCosts, whole: bool) -> Matching:
    """Choose the solver by the number of pairs and by how far apart their prices are."""
    times = costs.schedule.times
    pairs = _feasible_pairs(costs.market, costs.schedule, costs.useful_edges)
    gains = costs.market.rewards[pairs.edges] + costs.unmatched[pairs.earlier] + costs.unmatched[pairs.later]
    gains -= costs.waiting(pairs.earlier, times[pairs.later])
    useful = gains > 0
    if not useful.any():
        return costs.no_matches()
    pairs = pairs.select(useful)
    gains = gains[useful]

    price_range = gains.max() / costs.least_price(pairs.edges)
    assignment_suffices = price_range <= (_EXACT_RANGE if whole else _USEFUL_RANGE)
    if not assignment_suffices and len(gains) <= _MOST_PROGRAM_PAIRS:
        return _by_program(costs, whole)
    return _by_assignment(costs, pairs, gains)


def best_matching(market: Market, schedule: Schedule, whole: bool = True) -> Matching:
    """The matching of least cost. With `whole=False`, a quicker relaxation may stand in for it."""
    if len(schedule.times) > MAX_ARRIVALS:
        raise _too_large(f"{len(schedule.times):,} arrivals")
    costs = LogCosts(market, schedule)
    if len(costs.useful_edges) == 0:
        return costs.no_matches()
    if market.graph.two_sided:
        return _two_sided_matching(costs, whole)
    return _by_program(costs, whole)
