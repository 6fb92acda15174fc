"""What becomes of each side over the cycle, from a replay of simulated arrivals."""

import math
from typing import NamedTuple

import numpy as np

from gym_matching.engine.sources import Generators, source_of
from gym_matching.model import Market
from gym_matching.model.cycle import Cycle
from gym_matching.model.log import ArrivalLog
from gym_matching.support import Array

_MEMORIES = 7  # At each end of the run, which are not counted.


class Periods(NamedTuple):
    """Simulated arrivals, of which the whole periods from `start` to `end` count."""

    log: ArrivalLog
    start: float
    end: float


class Hours(NamedTuple):
    """As (sides, slots). NaN where nobody arrives."""

    queues: Array
    waits: Array  # Of those who arrive in the slot, whatever becomes of them.
    lost: Array  # The share of the same.


def simulated_periods(market: Market, cycle: Cycle, steps: int, seed: int) -> Periods:
    margin = math.ceil(_MEMORIES * market.memory / cycle.arrivals)
    counted = math.ceil(steps / cycle.arrivals)
    expected = (counted + 2 * margin) * cycle.arrivals
    source = source_of(market, None, Generators([np.random.default_rng(seed)]), copies=1)
    only = np.zeros(1, np.int64)
    source.restart(only, None)
    (arrivals,) = source.take(only, int(expected + 10 * math.sqrt(expected) + 10))
    times = arrivals["time"]
    first = float(arrivals["time"][0])
    patience = arrivals["deadline"] - times
    log = ArrivalLog(market.demand, market.supply, times - first, arrivals["kind"], patience, False, origin=first)
    return Periods(log, margin * cycle.period, (margin + counted) * cycle.period)


def _fates(market: Market, events: Array, patience: Array) -> tuple[Array, Array, Array, Array]:
    """Each item's class, when it came and went, and whether it gave up. Those who did not are matched in order."""
    arrivals = events[events["change"] > 0]
    losses = events[events["change"] < 0]
    matches = events[events["edge"] >= 0]
    came = arrivals["time"]
    kinds = arrivals["kind"]
    went = np.full(len(came), came[-1])
    lost = np.zeros(len(came), bool)
    deadlines = came + patience
    for kind in range(len(market.classes)):
        own = np.flatnonzero(kinds == kind)
        own_by_deadline = own[np.argsort(deadlines[own])]
        left = losses["time"][losses["kind"] == kind]
        if len(left):  # The engine added the same two numbers in another order, so take the nearest deadline.
            sorted_deadlines = deadlines[own_by_deadline]
            leavers = own_by_deadline[np.searchsorted((sorted_deadlines[1:] + sorted_deadlines[:-1]) / 2, left)]
            went[leavers] = left
            lost[leavers] = True
        taken = market.graph.incidence @ (np.arange(len(market.classes)) == kind)
        matched = np.repeat(matches["time"], taken[matches["edge"]])
        went[own[~lost[own]][: len(matched)]] = matched
    return kinds, came, went, lost


def by_hour(market: Market, periods: Periods, events: Array, period: float, slots: int) -> Hours:
    kinds, came, went, lost = _fates(market, events, periods.log.patience)
    length = period / slots
    borders = np.arange(round(periods.start / length), round(periods.end / length) + 1) * length
    counted = (periods.start <= came) & (came < periods.end)
    sides = [kinds < len(market.demand), kinds >= len(market.demand)][: 1 + market.graph.two_sided]
    hours = Hours(*np.empty((3, len(sides), slots)))
    for side, own in enumerate(sides):
        waited = _time_since(came[own], borders) - _time_since(went[own], borders)
        hours.queues[side] = np.diff(waited).reshape(-1, slots).mean(axis=0) / length
        chosen = own & counted
        places = (came[chosen] / length).astype(np.int64) % slots
        arrivals = np.bincount(places, minlength=slots).astype(float)
        arrivals[arrivals == 0] = np.nan
        hours.waits[side] = np.bincount(places, (went - came)[chosen], slots) / arrivals
        hours.lost[side] = np.bincount(places, lost[chosen], slots) / arrivals
    return hours


def _time_since(moments: Array, borders: Array) -> Array:
    """At each border, the sum of the times since the moments that lie before it."""
    moments = np.sort(moments)
    counts = np.searchsorted(moments, borders)
    return np.asarray(counts * borders - np.r_[0, moments.cumsum()][counts])
