"""Least-squares policy iteration for the prices, and a comparison of its result with simpler prices.

A *curve* holds each class's prices at every queue length of `GRID`, as (time bins, classes, lengths).
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from gym_matching.model import Market
from gym_matching.relaxations.fluid import fluid_optimum
from gym_matching.relaxations.prices import Prices, edges_by_class, match_worth
from gym_matching.support import Array
from gym_matching.support.threads import single_threaded_blas

from .equations import Equations
from .imitation import cheapest, imitating_heights
from .knots import GRID, Knots
from .polish import can_polish, polished, trial_costs
from .rule import bidding_of
from .samples import Sampler
from .scale import usual_worth

_SEED = 2**41  # Far from any seed that a user would score with.
_ROUNDS = 14
_MOVE = 0.5  # The share of the way to each new fit. Whole steps would swing between holding too much and too little.
_SAMPLES_PER_CLASS = 200  # In each time bin and round: about 40 for each knot.
_LEAST_SAMPLES = 20_000
_MOST_CELLS = 5_000_000  # Samples × classes, which bounds the memory and the time of a round.
_MOST_CLASS_BINS = 30_000  # Classes × time bins, which bounds those of the preconditioner.
_LEAST_BETWEEN = 4  # Arrivals from one sample to the next. Closer samples tell little more.
_SAMPLES_PER_MEMORY = 50  # Within the time that the queues take to forget their state.
_ROUND_WORK = 300_000_000  # As `_arrivals_within` counts it: under a second.
_TRIAL_WORK = 200_000_000
_SURELY_MATCHED = 4  # An item is matched at a price of this many times `match_worth`.
_LEAST_RAMP = 20  # The fewest items over which a price climbs to that.
_LONGEST_STOCK = 10  # Times `_long_queues`. Where waiting is free, every round would learn to hold more.
_TIE_BREAK = 1e-6  # A rise of this many times `usual_worth` for each item only breaks ties.


class Candidate(NamedTuple):
    curve: Array
    lengths: Array  # The longest queue for which each class's prices are to be listed.


def _arrivals_within(market: Market, work: int) -> int:
    """An arrival takes a look at each class and edge, and the engine's own work is that of about 100 more."""
    return work // (len(market.classes) + len(market.edges) + 100)


def _long_queues(market: Market) -> Array:
    """For each class, a queue length that is seldom reached."""
    return np.asarray(np.ceil(4 * market.unmatched_queues).astype(np.int64) + 20)


def _table(market: Market, candidate: Candidate) -> Prices:
    """The candidate's prices at every queue length, and one more for each class, which sets the slope beyond.

    For a class that never abandons, the price keeps rising, so that a queue of twice the listed length is surely
    served. That keeps the policy stable.
    """
    stays = np.isinf(market.patience)
    capped_lengths = np.minimum(candidate.lengths, _LONGEST_STOCK * _long_queues(market))
    knots = Knots(np.where(stays, capped_lengths, candidate.lengths))
    table = candidate.curve[:, knots.owners, knots.places] @ knots.to_prices.T
    last = table[:, knots.starts[1:] - 1]
    ends = knots.starts[1:]
    climbs = np.maximum(_SURELY_MATCHED * match_worth(market) - last.min(axis=0), abs(last).max(axis=0))
    rises = np.where(stays, climbs / np.maximum(knots.longest, _LEAST_RAMP), 0)
    table = np.insert(table, ends, last + rises, axis=1)
    return Prices(np.ascontiguousarray(table), knots.starts + np.arange(len(knots.starts)))


def _within_bounds(market: Market, curve: Array) -> Array:
    """An item costs no more than if it were never matched. With two sides, it costs no less than an earlier one."""
    abandons = np.isfinite(market.patience)
    unmatched_costs = market.costs * np.where(abandons, market.patience, 0) + market.losses
    most = np.where(abandons, unmatched_costs, np.inf)[:, None]
    if market.graph.two_sided:
        curve = np.maximum.accumulate(curve, axis=2)
    curve = np.minimum(curve, most)
    return np.where(market.patience[:, None] == 0, most, curve)


def _like_lp(market: Market, bins: int) -> Candidate:
    """At the fluid relaxation's shadow prices, all its edges gain 0. A slight rise then picks the longest queues."""
    lengths = _long_queues(market)
    curve = _TIE_BREAK * usual_worth(market) * GRID - fluid_optimum(market).shadow[:, None]
    return Candidate(np.tile(curve, (bins, 1, 1)), lengths)


def _like_greedy(market: Market, bins: int) -> Candidate:
    """Prices so high that every feasible edge gains."""
    lengths = _long_queues(market)
    return Candidate(np.full((bins, len(lengths), len(GRID)), match_worth(market)), lengths)


def _from_heights(market: Market, knots: Knots, heights: Array) -> Candidate:
    """Beyond its last knot, a class keeps the height there."""
    firsts = np.cumsum(knots.used) - knots.used
    curve = heights[:, firsts[:, None] + np.minimum(np.arange(len(GRID)), knots.used[:, None] - 1)]
    return Candidate(_within_bounds(market, curve), knots.longest)


def _bins(market: Market) -> int:
    """The number of time bins. In a large market, neighbouring bins are merged."""
    bins = 1 if market.cycle is None else market.cycle.bins
    most = _MOST_CLASS_BINS // len(market.classes)
    return next(count for count in range(min(bins, most), 0, -1) if bins % count == 0)


def _iterates(market: Market, latest: Candidate) -> Iterator[Candidate]:
    """The result of each round of policy iteration."""
    graph = edges_by_class(market, arriving=False)
    sampler = Sampler(market, _SEED)
    classes = len(market.classes)
    wanted = _SAMPLES_PER_CLASS * classes * len(latest.curve)
    count = min(max(_LEAST_SAMPLES, wanted), _MOST_CELLS // classes)
    affordable_between = _arrivals_within(market, _ROUND_WORK) / count
    between = max(_LEAST_BETWEEN, min(market.memory / _SAMPLES_PER_MEMORY, affordable_between))
    for _ in range(_ROUNDS):
        curve = latest.curve
        bidding = bidding_of(market, _table(market, latest), graph)
        samples = sampler.run(bidding, int(count * between), between)
        knots = Knots(samples.queues.max(axis=0) + 1)
        heights = curve[:, knots.owners, knots.places]
        heights += _MOVE * (Equations(market, knots, bidding, samples).better_heights(heights) - heights)
        latest = _from_heights(market, knots, heights)
        yield latest


def _mean(candidates: Iterator[Candidate]) -> Candidate:
    total, lengths = next(candidates)
    count = 1
    for candidate in candidates:
        total = total + candidate.curve
        lengths = np.maximum(lengths, candidate.lengths)
        count += 1
    return Candidate(total / count, lengths)


@lru_cache(maxsize=4)
def fitted_prices(market: Market) -> Prices:
    """The least costly of the fitted prices, their refinements, and prices that act as `lp` and as `greedy` do."""
    bins = _bins(market)
    lp = _like_lp(market, bins)
    greedy = _like_greedy(market, bins)
    with single_threaded_blas():
        start = lp._replace(curve=_within_bounds(market, lp.curve))
        later_rounds = islice(_iterates(market, start), _ROUNDS // 2, None)
        mean = _mean(later_rounds)  # Averaging takes out much of their noise.
    fitted = _table(market, mean)
    tables = [fitted, _table(market, lp), _table(market, greedy)]
    if can_polish(market):
        tables.append(polished(market, fitted, usual_worth(market), _SEED + 1))
    costs = trial_costs(market, tables, _arrivals_within(market, _TRIAL_WORK), [_SEED, 2])
    best = tables[int(np.argmin(costs))]
    with single_threaded_blas():
        if (imitation := imitating_heights(market)) is None:
            return best
        knots, heights = imitation
        return cheapest(market, [best, _table(market, _from_heights(market, knots, heights[None]))])
