"""The queues, waits and losses of each side in each part of the period.

One run follows every item from its arrival to its departure. Its events are added up block by block, and only the
items that still wait are kept, so memory does not grow with the length of the run.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gym_matching.engine.sources import ArrivalSource, GeneratorUniforms, arrival_source
from gym_matching.errors import ModelError
from gym_matching.model import Market
from gym_matching.model.cycle import Cycle
from gym_matching.model.log import ArrivalLog
from gym_matching.policy.base import Policy, doubts_about
from gym_matching.simulation.evaluation import evaluate
from gym_matching.simulation.markets.events import events_from, events_over, needs_log
from gym_matching.simulation.replications import REPLICATIONS
from gym_matching.simulation.stability import steps_to_test_stability
from gym_matching.support import Array
from gym_matching.support.results import Result
from gym_matching.support.text import joined

_MEMORIES = 7  # This many times the queues' memory is left uncounted at each end of the run.
_MOST_MARGIN_PER_STEP = 3  # That margin is cut short at this many times the counted arrivals,
_AFFORDABLE_ARRIVALS = 500_000  # or at this many if that is more.
_SPARE_DEVIATIONS = 10  # Arrivals are drawn beyond the expected number, so that they surely fill the periods.
_MOST_IN_A_PERIOD = 10_000_000  # Arrivals. A run takes at least three periods.
_MOST_IN_A_LOG = 5_000_000  # Arrivals, for an agent that needs them all at once.
_MOST_WAITING = 2_000_000  # Items, which take about half a gigabyte.
_ONLY_COPY = np.zeros(1, np.int64)


@dataclass(frozen=True)
class Hours(Result):
    """Means as (sides, parts of the period). They are NaN where nobody arrives, and for an unstable policy."""

    queues: Array
    waits: Array  # Of those who arrive in that part, whether they are matched or abandon.
    lost: Array  # The share of them that abandon.
    stable: bool | None
    note: str = ""


class _Periods(NamedTuple):
    """A run of this many arrivals, of which the whole periods from the time `start` to `end` count."""

    arrivals: int
    start: float
    end: float
    note: str


class _Departures(NamedTuple):
    """What became of some items."""

    items: Array  # As `ARRIVAL`.
    times: Array  # NaN for an item that still waits.
    abandoned: Array


def hourly_means(market: Market, policy: Policy, steps: int, seed: int) -> Hours:
    """The means in each of the cycle's `bins`, over whole periods with about `steps` arrivals or more.

    Raises:
        ModelError: If a period has too many arrivals to simulate, or too many items wait at once.
    """
    cycle = market.cycle
    assert cycle is not None
    periods = _periods(market, cycle, steps)
    sums = _Sums(market, cycle, periods)
    stable: bool | None = True
    note = doubts_about(policy, market)
    if not market.dynamics.can_leave.all() or not policy.deterministic or policy.safeguard_rule:
        needed = min(2 * REPLICATIONS * steps_to_test_stability(market), _AFFORDABLE_ARRIVALS)
        estimate = evaluate(market, policy, max(steps, needed), seed)
        stable = estimate.stable
        note = estimate.note
    if stable is False:
        unknown = np.full_like(sums.arrivals, np.nan)
        return Hours(unknown, unknown, unknown, stable, note)

    for departures in _departures(market, _events(market, policy, periods.arrivals, seed), _source(market, seed)):
        sums.add(departures)
    arrivals = np.where(sums.arrivals > 0, sums.arrivals, np.nan)
    queues = sums.presence * cycle.bins / (periods.end - periods.start)
    return Hours(queues, sums.waits / arrivals, sums.losses / arrivals, stable, joined(note, periods.note))


def _periods(market: Market, cycle: Cycle, steps: int) -> _Periods:
    if cycle.arrivals > _MOST_IN_A_PERIOD:
        raise ModelError(
            f"One period of {market.name} has {cycle.arrivals:,.0f} arrivals, and a run by the hour allows "
            f"{_MOST_IN_A_PERIOD:,}. Lower its rates or shorten its period, or use gm.evaluate for the overall means."
        )
    wanted = _MEMORIES * market.memory
    affordable = max(_MOST_MARGIN_PER_STEP * steps, _AFFORDABLE_ARRIVALS, cycle.arrivals)
    margin = math.ceil(min(wanted, affordable) / cycle.arrivals)
    note = ""
    if margin * cycle.arrivals < wanted:
        advice = float(f"{wanted / _MOST_MARGIN_PER_STEP:.2g}")
        note = (
            f"the warm-up was cut short, so the queues and waits may be too low: a full one takes {advice:,.0f} steps"
        )
    counted = math.ceil(steps / cycle.arrivals)
    expected = (counted + 2 * margin) * cycle.arrivals
    arrivals = int(expected + _SPARE_DEVIATIONS * math.sqrt(expected) + _SPARE_DEVIATIONS)
    return _Periods(arrivals, margin * cycle.period, (margin + counted) * cycle.period, note)


def _source(market: Market, seed: int) -> ArrivalSource:
    """Each source with this seed gives the same arrivals."""
    source = arrival_source(market, None, GeneratorUniforms([np.random.default_rng(seed)]), copies=1)
    source.restart(_ONLY_COPY, None)
    return source


def _events(market: Market, policy: Policy, count: int, seed: int) -> Iterator[Array]:
    source = _source(market, seed)
    if not needs_log(policy):
        yield from events_from(market, policy, source, count, seed)
        return
    if count > _MOST_IN_A_LOG:
        raise ModelError(
            f"The run needs {count:,} arrivals, and {policy.name} plays in its own environment, which allows "
            f"{_MOST_IN_A_LOG:,}. Ask for fewer steps, or lower the rates of {market.name}."
        )
    (arrivals,) = source.take(_ONLY_COPY, count)
    times = arrivals["time"]
    first = float(times[0])
    patience = arrivals["deadline"] - times
    log = ArrivalLog(market.demand, market.supply, times - first, arrivals["item_class"], patience, False, origin=first)
    skipped_periods = first - log.start_in(market)  # A log's clock starts in the first period.
    for events in events_over(market, policy, log, seed):
        events["time"] += skipped_periods
        yield events


def _departures(market: Market, blocks: Iterator[Array], source: ArrivalSource) -> Iterator[_Departures]:
    """The items that leave in each block, and at last those that still wait. `source` repeats the blocks' arrivals."""
    (waiting,) = source.take(_ONLY_COPY, 0)
    now = 0.0
    for events in blocks:
        if not len(events):
            continue
        now = events["time"][-1]
        (new,) = source.take(_ONLY_COPY, int(np.count_nonzero(events["change"] > 0)))
        items, times, abandoned = _follow(market, np.concatenate([waiting, new]), events)
        gone = ~np.isnan(times)
        yield _Departures(items[gone], times[gone], abandoned[gone])
        waiting = items[~gone]
        if len(waiting) > _MOST_WAITING:
            raise ModelError(
                f"More than {_MOST_WAITING:,} items wait at once in {market.name}, which is too many to follow. "
                "Lower its rates or its patience."
            )
    yield _Departures(waiting, np.full(len(waiting), now), np.zeros(len(waiting), bool))


def _follow(market: Market, items: Array, events: Array) -> _Departures:
    """Follow each item through the events. Those of a class that do not abandon are matched in order of arrival."""
    losses = events[events["change"] < 0]
    matches = events[events["edge"] >= 0]
    departed = np.full(len(items), np.nan)
    lost = np.zeros(len(items), bool)
    deadlines = items["deadline"]
    for kind in range(len(market.classes)):
        own = np.flatnonzero(items["item_class"] == kind)
        left = losses["time"][losses["item_class"] == kind]
        if len(left):  # A log's deadlines were added up in another order, so take the nearest.
            own_by_deadline = own[np.argsort(deadlines[own])]
            sorted_deadlines = deadlines[own_by_deadline]
            midpoints = (sorted_deadlines[1:] + sorted_deadlines[:-1]) / 2
            leavers = own_by_deadline[np.searchsorted(midpoints, left)]
            departed[leavers] = left
            lost[leavers] = True
        taken = market.graph.incidence @ (np.arange(len(market.classes)) == kind)
        matched = np.repeat(matches["time"], taken[matches["edge"]])
        stayers = own[~lost[own]]
        departed[stayers[: len(matched)]] = matched
    return _Departures(items, departed, lost)


class _Sums:
    """Sums over the counted periods, as (sides, parts of the period).

    Attributes:
        presence: The time that items spent waiting within that part.
        arrivals: The items that arrived in that part.
        waits: Their whole waits.
        losses: How many of them abandoned.
    """

    def __init__(self, market: Market, cycle: Cycle, periods: _Periods) -> None:
        self._first_supply = len(market.demand)
        self._periods = periods
        self._parts = cycle.bins
        self._length = cycle.period / cycle.bins
        sides = 2 if market.graph.two_sided else 1
        self.presence, self.arrivals, self.waits, self.losses = np.zeros((4, sides, cycle.bins))

    def add(self, departures: _Departures) -> None:
        start = self._periods.start
        end = self._periods.end
        sides = departures.items["item_class"] >= self._first_supply
        for side in range(len(self.presence)):
            own = sides == side
            arrived = departures.items["time"][own]
            departed = departures.times[own]
            self.presence[side] += self._time_by_part(arrived.clip(start, end), departed.clip(start, end))
            counted = (start <= arrived) & (arrived < end)
            places = (arrived[counted] / self._length).astype(np.int64) % self._parts
            self.arrivals[side] += np.bincount(places, minlength=self._parts)
            self.waits[side] += np.bincount(places, (departed - arrived)[counted], self._parts)
            self.losses[side] += np.bincount(places, departures.abandoned[own][counted], self._parts)

    def _time_by_part(self, starts: Array, ends: Array) -> Array:
        """How much of these intervals lies in each part: the time from 0 to their ends, less that to their starts."""
        lasting = ends > starts
        parts_passed, remainders = np.divmod(np.r_[starts[lasting], ends[lasting]], self._length)
        periods, places = np.divmod(parts_passed.astype(np.int64), self._parts)
        signs = np.repeat([-1, 1], np.count_nonzero(lasting))
        by_place = np.bincount(places, signs, self._parts)
        whole_parts = signs @ periods + by_place.sum() - by_place.cumsum()
        return np.asarray(whole_parts * self._length + np.bincount(places, signs * remainders, self._parts)).clip(min=0)
