"""The queues, waits and losses of each side in each part of the period, from a replay of simulated arrivals."""

import math
from typing import NamedTuple

import numpy as np

from gym_matching.engine.sources import GeneratorUniforms, arrival_source
from gym_matching.model import Market
from gym_matching.model.cycle import Cycle
from gym_matching.model.log import ArrivalLog
from gym_matching.support import Array

_MEMORIES = 7  # This many times the queues' memory is left uncounted at each end of the run.
_SPARE_DEVIATIONS = 10  # Arrivals are drawn beyond the expected number, so that they surely fill the periods.


class Periods(NamedTuple):
    """Simulated arrivals, of which the whole periods from `start` to `end` count."""

    log: ArrivalLog
    start: float
    end: float


class Hours(NamedTuple):
    """Means as (sides, parts of the period). NaN where nobody arrives."""

    queues: Array
    waits: Array  # Of those who arrive in that part, whether they are matched or abandon.
    lost: Array  # The share of them that abandon.


class _ItemHistories(NamedTuple):
    """What became of each item, in order of arrival."""

    classes: Array
    arrived: Array
    departed: Array  # For an item that still waits, the time of the last arrival.
    abandoned: Array


def simulated_periods(market: Market, cycle: Cycle, steps: int, seed: int) -> Periods:
    """Whole periods with about `steps` arrivals or more, and a margin before and after them."""
    margin = math.ceil(_MEMORIES * market.memory / cycle.arrivals)
    counted = math.ceil(steps / cycle.arrivals)
    expected = (counted + 2 * margin) * cycle.arrivals
    source = arrival_source(market, None, GeneratorUniforms([np.random.default_rng(seed)]), copies=1)
    only = np.zeros(1, np.int64)
    source.restart(only, None)
    (arrivals,) = source.take(only, int(expected + _SPARE_DEVIATIONS * math.sqrt(expected) + _SPARE_DEVIATIONS))
    times = arrivals["time"]
    first = float(arrivals["time"][0])
    patience = arrivals["deadline"] - times
    log = ArrivalLog(market.demand, market.supply, times - first, arrivals["item_class"], patience, False, origin=first)
    return Periods(log, margin * cycle.period, (margin + counted) * cycle.period)


def _item_histories(market: Market, events: Array, patience: Array) -> _ItemHistories:
    """Follow each item through the events. Those of a class that do not abandon are matched in order of arrival."""
    arrivals = events[events["change"] > 0]
    losses = events[events["change"] < 0]
    matches = events[events["edge"] >= 0]
    arrived = arrivals["time"]
    kinds = arrivals["item_class"]
    departed = np.full(len(arrived), arrived[-1])
    lost = np.zeros(len(arrived), bool)
    deadlines = arrived + patience
    for kind in range(len(market.classes)):
        own = np.flatnonzero(kinds == kind)
        own_by_deadline = own[np.argsort(deadlines[own])]
        left = losses["time"][losses["item_class"] == kind]
        if len(left):  # The engine added the same two numbers in another order, so take the nearest deadline.
            sorted_deadlines = deadlines[own_by_deadline]
            midpoints = (sorted_deadlines[1:] + sorted_deadlines[:-1]) / 2
            leavers = own_by_deadline[np.searchsorted(midpoints, left)]
            departed[leavers] = left
            lost[leavers] = True
        taken = market.graph.incidence @ (np.arange(len(market.classes)) == kind)
        matched = np.repeat(matches["time"], taken[matches["edge"]])
        stayers = own[~lost[own]]
        departed[stayers[: len(matched)]] = matched
    return _ItemHistories(kinds, arrived, departed, lost)


def by_hour(market: Market, periods: Periods, events: Array, period: float, parts: int) -> Hours:
    """Cut the period into equal `parts`, and average over the counted periods in each."""
    items = _item_histories(market, events, periods.log.patience)
    length = period / parts
    borders = np.arange(round(periods.start / length), round(periods.end / length) + 1) * length
    counted = (periods.start <= items.arrived) & (items.arrived < periods.end)
    is_demand = items.classes < len(market.demand)
    sides = [is_demand, ~is_demand] if market.graph.two_sided else [is_demand]
    waits = items.departed - items.arrived
    hours = Hours(*np.empty((3, len(sides), parts)))
    for side, own in enumerate(sides):
        waited = _time_since(items.arrived[own], borders) - _time_since(items.departed[own], borders)
        hours.queues[side] = np.diff(waited).reshape(-1, parts).mean(axis=0) / length
        chosen = own & counted
        places = (items.arrived[chosen] / length).astype(np.int64) % parts
        arrivals = np.bincount(places, minlength=parts).astype(float)
        arrivals[arrivals == 0] = np.nan
        hours.waits[side] = np.bincount(places, waits[chosen], parts) / arrivals
        hours.lost[side] = np.bincount(places, items.abandoned[chosen], parts) / arrivals
    return hours


def _time_since(times: Array, borders: Array) -> Array:
    """At each border, the sum of the times since the times that lie before it."""
    times = np.sort(times)
    counts = np.searchsorted(times, borders)
    return np.asarray(counts * borders - np.r_[0, times.cumsum()][counts])
