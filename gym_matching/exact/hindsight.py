"""The hindsight optimum: the best matching of a log, with every arrival and deadline known.

Two items can be matched if one arrives while the other waits, and it is best to match them at that arrival. That earns
the edge's reward, and saves both items the rest of their waiting cost and their loss. Each item is matched once at
most, so this is an assignment problem. Each match is made at a different arrival, so the rule of one match after each
arrival costs nothing more, and no policy does better on this log. Hindsight may also pass over the oldest item of a
class, which no policy can.

A market with no sides is no assignment problem, and `hindsight_program.py` solves it instead.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from gym_matching.errors import TooManyStatesError
from gym_matching.exact.waiting import arrivals_while_waiting
from gym_matching.model import Market
from gym_matching.model.log import Schedule
from gym_matching.support import Array

MAX_ARRIVALS = 200_000
MAX_PAIRS = 5_000_000
_LARGEST_GAIN = 2.0**36  # The assignment solver can cycle on rounding errors, so gains become integers up to this.


class Matching(NamedTuple):
    """A matching of the items of a log."""

    unmatched: Array  # By item: what it would cost if it were never matched.
    times: Array  # By match.
    gains: Array  # By match: what it takes off the cost.
    relaxed: bool = False  # Whether some matches are fractional, so that the cost is only a lower bound on the optimum.

    @property
    def total_cost(self) -> float:
        """The cost of the whole log, counted as `replay` counts it."""
        return float(self.unmatched.sum() - self.gains.sum())


def hindsight_name(relaxed: bool) -> str:
    """What reports call the result."""
    return "relaxation of the hindsight optimum" if relaxed else "hindsight optimum"


def _too_large(size: str) -> TooManyStatesError:
    return TooManyStatesError(
        f"The hindsight optimum takes up to {MAX_ARRIVALS:,} arrivals and {MAX_PAIRS:,} pairs that could be matched, "
        f"and this log has {size}. Use a shorter part of it."
    )


def _feasible_pairs(market: Market, schedule: Schedule) -> tuple[Array, Array, Array]:
    """For each pair of items that could be matched: the earlier item, the later item, and their edge."""
    times, classes, deadlines = schedule
    order = np.argsort(classes, kind="stable")
    items = np.split(order, np.searchsorted(classes[order], np.arange(1, len(market.classes))))
    parts = []
    total = 0
    for edge, (demand, supply) in enumerate(market.ends):
        for waiting, arriving in (items[demand], items[supply]), (items[supply], items[demand]):
            ranges = arrivals_while_waiting(waiting, arriving, times, deadlines)
            total += ranges.total
            if total > MAX_PAIRS:
                raise _too_large("more pairs")
            earlier = np.repeat(waiting, ranges.counts)
            later = arriving[ranges.positions()]
            parts.append(np.array([earlier, later, np.full(len(later), edge)]))
    earlier, later, edges = np.hstack(parts)
    return earlier, later, edges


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


def best_matching(market: Market, schedule: Schedule, whole: bool = True) -> Matching:
    """The matching of least cost. With `whole=False`, a market with no sides gets the quicker linear relaxation."""
    times, classes, deadlines = schedule
    if len(times) > MAX_ARRIVALS:
        raise _too_large(f"{len(times):,} arrivals")
    departures = np.minimum(deadlines, times[-1])
    losses = market.losses[classes] * (deadlines <= times[-1])
    unmatched = market.costs[classes] * (departures - times) + losses
    if not market.graph.two_sided:
        from gym_matching.exact.hindsight_program import best_matches  # SciPy's solvers are slow to import.

        return Matching(unmatched, *best_matches(market, schedule, unmatched, whole))

    earlier, later, edges = _feasible_pairs(market, schedule)
    gains = market.rewards[edges] + unmatched[earlier] + unmatched[later]
    gains -= market.costs[classes[earlier]] * (times[later] - times[earlier])
    useful = gains > 0
    if not useful.any():
        return Matching(unmatched, np.empty(0), np.empty(0))
    earlier = earlier[useful]
    later = later[useful]
    gains = gains[useful]
    demand_is_earlier = classes[earlier] < len(market.demand)
    demand_items = np.where(demand_is_earlier, earlier, later)
    supply_items = np.where(demand_is_earlier, later, earlier)
    chosen = _best_assignment(demand_items, supply_items, gains)
    return Matching(unmatched, times[later[chosen]], gains[chosen])
