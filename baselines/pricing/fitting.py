"""Least-squares policy iteration for the prices, and a trial of its results against simpler prices.

A *curve* holds each class's prices at every length of `GRID`, as (slots, classes, grid).
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from gym_matching.model import Market
from gym_matching.relaxations.fluid import fluid_optimum
from gym_matching.relaxations.prices import Prices, links_of, match_worth
from gym_matching.support import Array
from gym_matching.support.threads import serial_algebra

from .equations import Equations
from .imitation import cheapest, imitating_heights
from .knots import GRID, Knots
from .polish import can_polish, polished, trial_costs
from .rule import bidding_of
from .samples import Explorer

_SEED = 2**41  # Apart from any seed that a user would score with.
_ROUNDS = 14
_MOVE = 0.5  # Of the way to each new fit. Whole steps would swing between holding too much and too little.
_SAMPLES_PER_CLASS = 200  # In each slot and round: about 40 for each knot.
_LEAST_SAMPLES = 20_000
_MOST_CELLS = 5_000_000  # Samples × classes, which bounds the memory and the time of a round.
_MOST_CLASS_SLOTS = 30_000  # Classes × slots, which bounds those of the preconditioner.
_LEAST_BETWEEN = 4  # Arrivals from one sample to the next. Closer ones tell little more.
_SAMPLES_PER_MEMORY = 50
# As `_arrivals_within` counts it: under a second each.
_ROUND_WORK = 300_000_000
_TRIAL_WORK = 200_000_000
# In worths of a match, and in items.
_SURELY_MATCHED = 4
_LEAST_RAMP = 20
_LONGEST_STOCK = 10  # Times `_long_queues`. Where waiting is free, every round would learn to hold more.


class Candidate(NamedTuple):
    curve: Array
    lengths: Array  # How far each class's prices are to be listed.


def _arrivals_within(market: Market, work: int) -> int:
    """An arrival takes a look at each class and edge, and the engine's own work is that of about 100 more."""
    return work // (len(market.classes) + len(market.edges) + 100)


def _long_queues(market: Market) -> Array:
    return np.asarray(np.ceil(4 * market.unmatched_queues).astype(np.int64) + 20)


def _table(market: Market, candidate: Candidate) -> Prices:
    """One more price for each class sets the step beyond.

    Where nobody leaves, it rises so that a queue of twice the listed length is surely served, which keeps it stable.
    """
    stays = np.isinf(market.patience)
    knots = Knots(
        np.where(stays, np.minimum(candidate.lengths, _LONGEST_STOCK * _long_queues(market)), candidate.lengths)
    )
    table = candidate.curve[:, knots.owners, knots.places] @ knots.to_prices.T
    last = table[:, knots.starts[1:] - 1]
    ends = knots.starts[1:]
    climbs = np.maximum(_SURELY_MATCHED * match_worth(market) - last.min(axis=0), abs(last).max(axis=0))
    rises = np.where(stays, climbs / np.maximum(knots.longest, _LEAST_RAMP), 0)
    table = np.insert(table, ends, last + rises, axis=1)
    return Prices(np.ascontiguousarray(table), knots.starts + np.arange(len(knots.starts)))


def _sound(market: Market, curve: Array) -> Array:
    """An item costs no more than if it were never matched. With two sides, it costs no less than an earlier one."""
    leaves = np.isfinite(market.patience)
    most = np.where(leaves, market.costs * np.where(leaves, market.patience, 0) + market.losses, np.inf)[:, None]
    curve = np.minimum(np.maximum.accumulate(curve, axis=2) if market.graph.two_sided else curve, most)
    return np.where(market.patience[:, None] == 0, most, curve)


def _like_lp(market: Market, slots: int) -> Candidate:
    """The fluid program's shadow prices leave its own edges level. A slight rise then picks the longest of them."""
    lengths = _long_queues(market)
    curve = 1e-6 * match_worth(market) * GRID - fluid_optimum(market).shadow[:, None]
    return Candidate(np.tile(curve, (slots, 1, 1)), lengths)


def _like_greedy(market: Market, slots: int) -> Candidate:
    lengths = _long_queues(market)
    return Candidate(np.full((slots, len(lengths), len(GRID)), match_worth(market)), lengths)


def _from_heights(market: Market, knots: Knots, heights: Array) -> Candidate:
    """Beyond its last knot, a class keeps the height there."""
    firsts = np.cumsum(knots.used) - knots.used
    curve = heights[:, firsts[:, None] + np.minimum(np.arange(len(GRID)), knots.used[:, None] - 1)]
    return Candidate(_sound(market, curve), knots.longest)


def _slots(market: Market) -> int:
    slots = 1 if market.cycle is None else market.cycle.bins
    most = _MOST_CLASS_SLOTS // len(market.classes)
    return next(count for count in range(min(slots, most), 0, -1) if slots % count == 0)


def _iterates(market: Market, latest: Candidate) -> Iterator[Candidate]:
    graph = links_of(market, arriving=False)
    explorer = Explorer(market, _SEED)
    classes = len(market.classes)
    wanted = _SAMPLES_PER_CLASS * classes * len(latest.curve)
    count = min(max(_LEAST_SAMPLES, wanted), _MOST_CELLS // classes)
    between = max(
        _LEAST_BETWEEN, min(market.memory / _SAMPLES_PER_MEMORY, _arrivals_within(market, _ROUND_WORK) / count)
    )
    for _ in range(_ROUNDS):
        curve = latest.curve
        bidding = bidding_of(market, _table(market, latest), graph)
        samples = explorer.run(bidding, int(count * between), between)
        knots = Knots(samples.queues.max(axis=0) + 1)
        heights = curve[:, knots.owners, knots.places]
        heights += _MOVE * (Equations(market, knots, bidding, samples).better_heights(heights) - heights)
        latest = _from_heights(market, knots, heights)
        yield latest


def _mean(candidates: Iterator[Candidate]) -> Candidate:
    (total, lengths) = next(candidates)
    count = 1
    for candidate in candidates:
        total = total + candidate.curve
        lengths = np.maximum(lengths, candidate.lengths)
        count += 1
    return Candidate(total / count, lengths)


@lru_cache(maxsize=4)
def fitted_prices(market: Market) -> Prices:
    """The later rounds are averaged, which takes out much of their noise."""
    slots = _slots(market)
    lp = _like_lp(market, slots)
    greedy = _like_greedy(market, slots)
    with serial_algebra():
        mean = _mean(islice(_iterates(market, lp._replace(curve=_sound(market, lp.curve))), _ROUNDS // 2, None))
    tables = [_table(market, each) for each in (mean, lp, greedy)]
    if can_polish(market):
        tables.append(polished(market, tables[0], match_worth(market), _SEED + 1))
    costs = trial_costs(market, tables, _arrivals_within(market, _TRIAL_WORK), [_SEED, 2])
    best = tables[int(np.argmin(costs))]
    with serial_algebra():
        if (imitation := imitating_heights(market)) is None:
            return best
        knots, heights = imitation
        return cheapest(market, [best, _table(market, _from_heights(market, knots, heights[None]))])
