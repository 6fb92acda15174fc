"""The hindsight optimum: the best matching of a log, with every arrival and deadline known.

Two items can be matched if one arrives while the other waits, and at once is then best. That earns the edge's reward,
and spares both the rest of their wait and their loss. Each item is matched once at most, so this is an assignment
problem, which is a minimum-cost flow. Each match is made at an arrival of its own, so the rule of one match after each
arrival costs nothing more, and no policy does better on this log. Hindsight may also pass over the oldest item of a
class, which no policy can. A market with no sides needs `hindsight_program.py` instead.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from gym_matching.errors import TooManyStatesError
from gym_matching.model import Market
from gym_matching.model.log import Schedule
from gym_matching.support import Array

MAX_ARRIVALS = 200_000
MAX_PAIRS = 5_000_000
_STEPS = 2.0**36  # The solver can cycle on rounding, so it gets whole numbers: the largest gain is this many.


def _refusal(size: str) -> TooManyStatesError:
    return TooManyStatesError(
        f"The hindsight optimum takes up to {MAX_ARRIVALS:,} arrivals and {MAX_PAIRS:,} pairs that could be matched, "
        f"and this log has {size}. Use a shorter part of it."
    )


def _pairs(market: Market, schedule: Schedule) -> tuple[Array, Array, Array]:
    """Each item that waits, each later one that it could be matched with, and their edge."""
    times, classes, deadlines = schedule
    order = np.argsort(classes, kind="stable")
    members = np.split(order, np.searchsorted(classes[order], np.arange(1, len(market.classes))))
    parts = []
    total = 0
    for edge, ends in enumerate(market.ends):
        for waiting, coming in (members[ends[0]], members[ends[1]]), (members[ends[1]], members[ends[0]]):
            first = np.searchsorted(coming, waiting)
            counts = np.maximum(np.searchsorted(times[coming], deadlines[waiting]) - first, 0)
            if (total := total + counts.sum()) > MAX_PAIRS:
                raise _refusal("more pairs")
            places = np.arange(counts.sum()) + np.repeat(first - (counts.cumsum() - counts), counts)
            parts.append(np.array([np.repeat(waiting, counts), coming[places], np.full(len(places), edge)]))
    earlier, later, edges = np.hstack(parts)
    return earlier, later, edges


def hindsight_name(relaxed: bool) -> str:
    return "relaxation of the hindsight optimum" if relaxed else "hindsight optimum"


class Matching(NamedTuple):
    unmatched: Array  # What each item would cost if it were left alone.
    times: Array  # Of the matches.
    gains: Array
    relaxed: bool = False  # Whether matches were made in parts, so that its cost is only a lower bound on the optimum.

    @property
    def total_cost(self) -> float:
        """Counted as `replay` counts."""
        return float(self.unmatched.sum() - self.gains.sum())


def best_matching(market: Market, schedule: Schedule, whole: bool = True) -> Matching:
    """Unless `whole`, a market with no sides gets the relaxation, which is quicker."""
    times, classes, deadlines = schedule
    if len(times) > MAX_ARRIVALS:
        raise _refusal(f"{len(times):,} arrivals")
    ends = np.minimum(deadlines, times[-1])
    losses = market.losses[classes] * (deadlines <= times[-1])
    unmatched = market.costs[classes] * (ends - times) + losses
    if not market.graph.two_sided:
        from gym_matching.exact.hindsight_program import solved  # SciPy's solvers are slow to import.

        return Matching(unmatched, *solved(market, schedule, unmatched, whole))
    earlier, later, edges = _pairs(market, schedule)
    gains = market.rewards[edges] + unmatched[earlier] + unmatched[later]
    gains -= market.costs[classes[earlier]] * (times[later] - times[earlier])
    if not (useful := gains > 0).any():
        return Matching(unmatched, np.empty(0), np.empty(0))
    pairs = np.array([earlier, later])[:, useful]
    gains = gains[useful]
    later = later[useful]
    pairs = np.where(classes[pairs[0]] < len(market.demand), pairs, pairs[::-1])
    (_, rows), (_, columns) = sorted(
        (np.unique(side, return_inverse=True) for side in pairs), key=lambda each: len(each[0])
    )
    # Each row also has a column of its own, which stands for no match.
    height = rows.max() + 1
    width = columns.max() + 1
    alone = np.arange(rows.max() + 1)
    places = np.r_[rows, alone].astype(np.int32), np.r_[columns, width + alone].astype(np.int32)
    steps = np.round(np.r_[gains, np.zeros(height)] / gains.max() * _STEPS)
    partners = min_weight_full_bipartite_matching(coo_array((1 + _STEPS - steps, places)).tocsr())[1]
    chosen = partners[rows] == columns
    return Matching(unmatched, times[later[chosen]], gains[chosen])
