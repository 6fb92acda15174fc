"""Where the items of a market come from: Poisson arrivals, steady or in a cycle, or a log.

The seeded paths of every market's environment depend on the order in which a source uses its random numbers.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, Protocol

import numpy as np

from gym_matching.model import AnyModel, Market
from gym_matching.model.cycle import Cycle
from gym_matching.model.drawing import Streams
from gym_matching.model.log import ArrivalLog
from gym_matching.model.patience import LEAST_WAIT
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

ARRIVAL = np.dtype([("time", "f8"), ("deadline", "f8"), ("kind", "i8")])
NOBODY = -1
"""The `kind` of what follows a log's last row. No time passes."""
_FEW_CLASSES = 16  # Up to here, counting is quicker than a binary search.


class Uniforms(Protocol):
    """One stream of uniform numbers for each copy."""

    @property
    def generators(self) -> list[np.random.Generator]: ...

    def fill(self, numbers: Array, copies: Array) -> None:
        """Write the next numbers of each of these copies into its own row."""


class Generators:
    """Uniform numbers from the generators themselves, which others may draw from in between."""

    def __init__(self, generators: Sequence[np.random.Generator]) -> None:
        self.generators = list(generators)

    def fill(self, numbers: Array, copies: Array) -> None:
        if len(self.generators) == 1:  # A single environment's step has no time for the loop.
            self.generators[0].random(out=numbers)
            return
        for row, copy in enumerate(copies.tolist()):
            self.generators[copy].random(out=numbers[row])


def quickest_uniforms(generators: Sequence[np.random.Generator]) -> Uniforms:
    """For generators that nobody else draws from."""
    stepped = all(type(each.bit_generator) is np.random.PCG64 for each in generators)
    return Streams(generators) if stepped else Generators(generators)


def draw(uniforms: Uniforms, copy: int, count: int) -> Array:
    numbers = np.empty((1, count))
    uniforms.fill(numbers, np.array([copy]))
    return np.asarray(numbers[0])


class Source(Protocol):
    uniforms: Uniforms

    @property
    def ended(self) -> Array:
        """Whether each copy has gone past its last arrival."""

    def restart(self, copies: Array, times: Array | None) -> Array:
        """Start these copies afresh, at these times within the period or at its own. Returns when they start."""

    def take(self, copies: Array, count: int) -> Array:
        """The next arrivals of these copies, as (copies, count) of `ARRIVAL`. The next call may overwrite them."""


@helper
def _fill(arrival: Any, now: float, law: Array, pick: float, luck: float) -> None:
    """Two uniform numbers give an arrival its class and its patience."""
    place = 0
    last = len(law) - 1
    while last - place > _FEW_CLASSES:
        middle = (place + last) // 2
        if law[middle]["cumulative"] <= pick:
            place = middle + 1
        else:
            last = middle
    for other in range(place, last):
        place += law[np.uint64(other)]["cumulative"] <= pick
    own = law[np.uint64(place)]
    wait = max(-math.log(1 - luck), LEAST_WAIT) if own["scale"] < math.inf else 1.0
    if own["power"] != 1:
        wait = wait ** own["power"]
    arrival["time"] = now
    arrival["kind"] = own["kind"]
    arrival["deadline"] = now + wait * own["scale"]


@jit
def _steady(numbers: Array, copies: Array, clocks: Array, law: Array, rate: float, arrivals: Array) -> None:
    """Three numbers make an arrival: its gap, its class and its patience."""
    for row in range(len(copies)):
        now = clocks[np.uint64(copies[row])]
        for k in range(arrivals.shape[1]):
            now -= math.log(1 - numbers[row, 3 * k]) / rate
            _fill(arrivals[row, k], now, law, numbers[row, 3 * k + 1], numbers[row, 3 * k + 2])
        clocks[np.uint64(copies[row])] = now


@jit
def _cyclic(
    numbers: Array, copies: Array, clocks: Array, laws: Array, due: Array, length: float, arrivals: Array
) -> None:
    """The same, on a clock that counts the arrivals that are due. `due[p]` is that count before part p of a period."""
    parts = len(laws)
    for row in range(len(copies)):
        clock = clocks[np.uint64(copies[row])]
        for k in range(arrivals.shape[1]):
            clock["due"] -= math.log(1 - numbers[row, 3 * k])
            if clock["due"] >= due[parts]:
                clock["periods"] += clock["due"] // due[parts]
                clock["due"] %= due[parts]
                clock["part"] = 0
            while clock["due"] >= due[clock["part"] + 1]:
                clock["part"] += 1
            part = clock["part"]
            within = (clock["due"] - due[part]) / (due[part + 1] - due[part])
            now = (clock["periods"] * parts + part + within) * length
            _fill(arrivals[row, k], now, laws[part], numbers[row, 3 * k + 1], numbers[row, 3 * k + 2])


def _law(market: Market, rates: Array) -> Array:
    """For each class that ever arrives: the share of `rates` up to it, and its patience."""
    arriving = np.flatnonzero(market.rates)
    law = np.empty(len(arriving), [("cumulative", "f8"), ("scale", "f8"), ("power", "f8"), ("kind", "i8")])
    law["cumulative"] = np.cumsum(rates[arriving] / (rates.sum() or 1))
    law["cumulative"][np.flatnonzero(rates[arriving]).max(initial=0) :] = np.inf
    law["scale"] = market.patience_distribution.scales[arriving]
    law["power"] = market.patience_distribution.powers[arriving]
    law["kind"] = arriving
    return law


@lru_cache(maxsize=2)  # A search starts thousands of trials, and a week has hundreds of parts.
def _laws_by_part(market: Market, cycle: Cycle) -> Array:
    return np.array([_law(market, rates) for rates in cycle.rates])


class _Poisson:
    """The market's own arrivals, without end."""

    def __init__(self, uniforms: Uniforms, copies: int) -> None:
        self.uniforms = uniforms
        self.ended = np.zeros(copies, bool)
        self._numbers = np.empty((0, 0))
        self._arrivals = np.empty((0, 0), ARRIVAL)

    def _make_room(self, copies: int, count: int) -> None:
        self._numbers = np.empty((copies, 3 * count))
        self._arrivals = np.empty((copies, count), ARRIVAL)


class Steady(_Poisson):
    def __init__(self, market: Market, uniforms: Uniforms, copies: int) -> None:
        super().__init__(uniforms, copies)
        self._law = _law(market, market.rates)
        self._rate = float(market.rates.sum())
        self._clocks = np.zeros(copies)

    def restart(self, copies: Array, times: Array | None) -> Array:
        self._clocks[copies] = 0
        return self._clocks[copies]

    def take(self, copies: Array, count: int) -> Array:
        if self._arrivals.shape != (len(copies), count):
            self._make_room(len(copies), count)
        self.uniforms.fill(self._numbers, copies)
        _steady(self._numbers, copies, self._clocks, self._law, self._rate, self._arrivals)
        return self._arrivals


class Cyclic(_Poisson):
    def __init__(self, market: Market, cycle: Cycle, uniforms: Uniforms, copies: int) -> None:
        super().__init__(uniforms, copies)
        self._laws = _laws_by_part(market, cycle)
        self._length = cycle.period / len(cycle)
        self._due = np.r_[0, cycle.totals.cumsum()] * self._length
        self._clocks = np.zeros(copies, [("periods", "f8"), ("due", "f8"), ("part", "i8")])

    def restart(self, copies: Array, times: Array | None) -> Array:
        times = np.zeros(len(copies)) if times is None else times
        self._clocks[copies] = 0
        self._clocks["due"][copies] = np.interp(times / self._length, np.arange(len(self._due)), self._due)
        return times

    def take(self, copies: Array, count: int) -> Array:
        if self._arrivals.shape != (len(copies), count):
            self._make_room(len(copies), count)
        self.uniforms.fill(self._numbers, copies)
        _cyclic(self._numbers, copies, self._clocks, self._laws, self._due, self._length, self._arrivals)
        return self._arrivals


@jit
def _next_rows(times: Array, rows: Array, copies: Array, taken: Array, arrivals: Array) -> None:
    for place in range(len(copies)):
        copy = copies[place]
        for k in range(arrivals.shape[1]):
            row = min(taken[copy], len(times) - 1)
            arrival = arrivals[place, k]
            arrival["time"] = times[row]
            arrival["kind"] = rows[copy, row]["kind"]
            arrival["deadline"] = rows[copy, row]["deadline"]
            taken[copy] += 1


class Logged:
    """The rows of a log, and then `NOBODY`. Each restart draws the order of ties, and any missing patience."""

    def __init__(self, market: Market, log: ArrivalLog, uniforms: Uniforms, copies: int) -> None:
        self.uniforms = uniforms
        self._market = market
        self._log = log
        self._start = log.start_in(market)
        times = self._start + log.times_in(market.unit)
        self._times = np.r_[times, times[-1]]
        self._rows = np.zeros((copies, len(self._times)), [("deadline", "f8"), ("kind", "i4")])
        self._rows["kind"][:, -1] = NOBODY
        self._taken = np.zeros(copies, np.int64)

    @property
    def ended(self) -> Array:
        return self._taken >= len(self._times)

    def restart(self, copies: Array, times: Array | None) -> Array:
        if times is not None:
            raise ValueError("A log starts at its own first arrival. Leave the option phase out.")
        self._taken[copies] = 0
        for copy in copies.tolist():
            schedule = self._log.schedule(self._market, partial(draw, self.uniforms, copy))
            self._rows["kind"][copy, :-1] = schedule.classes
            self._rows["deadline"][copy, :-1] = self._start + schedule.deadlines
        return np.full(len(copies), self._start)

    def take(self, copies: Array, count: int) -> Array:
        arrivals = np.empty((len(copies), count), ARRIVAL)
        _next_rows(self._times, self._rows, copies, self._taken, arrivals)
        return arrivals


def source_of(market: Market, log: ArrivalLog | None, uniforms: Uniforms, copies: int) -> Source:
    if log is not None:
        return Logged(market, log, uniforms, copies)
    return Steady(market, uniforms, copies) if market.cycle is None else Cyclic(market, market.cycle, uniforms, copies)


def typical_phases(model: AnyModel, generators: Sequence[np.random.Generator]) -> Array | None:
    """From each generator, the phase of an arrival taken at random. A run that starts there favours no hour."""
    if not isinstance(model, Market) or model.cycle is None:
        return None
    return model.cycle.phases_of_arrivals(np.array([generator.random() for generator in generators]))
