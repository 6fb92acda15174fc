"""Where the items of a market come from: Poisson arrivals, steady or in a cycle, or a log.

The seeded paths of every market's environment depend on the order in which a source uses its random numbers.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Protocol

import numpy as np

from gym_matching.model import AnyModel, Market
from gym_matching.model.cycle import Cycle
from gym_matching.model.drawing import UniformStreams
from gym_matching.model.log import ArrivalLog
from gym_matching.model.patience import LEAST_WAIT
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

ARRIVAL = np.dtype([("time", "f8"), ("deadline", "f8"), ("item_class", "i8")])
"""When an item arrives, when it will abandon, and its class."""
END_OF_LOG = -1
"""Stands for the class in each `ARRIVAL` after a log's last row. No item arrives, and no time passes."""
_UNIFORMS_PER_ARRIVAL = 3  # One for the time since the last arrival, one for the class, and one for the patience.
_FEW_CLASSES = 16  # Up to here, counting is quicker than a binary search.


class Uniforms(Protocol):
    """One stream of uniform numbers for each copy."""

    @property
    def generators(self) -> list[np.random.Generator]: ...

    def fill(self, numbers: Array, copies: Array) -> None:
        """Write the next numbers of each of these copies into its own row."""


class GeneratorUniforms:
    """Uniform numbers drawn from the generators when they are needed, so other code may draw from them in between."""

    def __init__(self, generators: Sequence[np.random.Generator]) -> None:
        self.generators = list(generators)

    def fill(self, numbers: Array, copies: Array) -> None:
        if len(self.generators) == 1:  # A single environment's step has no time for the loop.
            self.generators[0].random(out=numbers)
            return
        for row, copy in enumerate(copies.tolist()):
            self.generators[copy].random(out=numbers[row])


def fastest_uniforms(generators: Sequence[np.random.Generator]) -> Uniforms:
    """The fastest `Uniforms` for generators that no other code draws from."""
    if all(type(generator.bit_generator) is np.random.PCG64 for generator in generators):
        return UniformStreams(generators)
    return GeneratorUniforms(generators)


def draw_uniforms(uniforms: Uniforms, copy: int, count: int) -> Array:
    """The next `count` uniform numbers of one copy."""
    numbers = np.empty((1, count))
    uniforms.fill(numbers, np.array([copy]))
    return np.asarray(numbers[0])


class ArrivalSource(Protocol):
    """The arrivals of each copy of a market."""

    uniforms: Uniforms

    @property
    def ended(self) -> Array:
        """Whether each copy has gone past its last arrival."""

    def restart(self, copies: Array, times: Array | None) -> Array:
        """Start these copies afresh, at these times within the period if any are given. Returns their start times."""

    def take(self, copies: Array, count: int) -> Array:
        """The next arrivals of these copies, as (copies, count) of `ARRIVAL`. The next call may overwrite them."""


@helper
def _write_arrival(
    arrival: np.void, now: float, distribution: Array, class_uniform: float, patience_uniform: float
) -> None:
    """Two uniform numbers give an arrival its class and its patience. `distribution` is from `_class_distribution`."""
    place = 0
    last = len(distribution) - 1
    while last - place > _FEW_CLASSES:
        middle = (place + last) // 2
        if distribution[middle]["cumulative"] <= class_uniform:
            place = middle + 1
        else:
            last = middle
    for other in range(place, last):  # Adding the comparisons avoids a branch.
        place += distribution[np.uint64(other)]["cumulative"] <= class_uniform
    entry = distribution[np.uint64(place)]
    # The patience is Weibull: a power of an exponential, times a scale. An infinite scale means that it never leaves.
    wait = max(-math.log(1 - patience_uniform), LEAST_WAIT) if entry["scale"] < math.inf else 1.0
    if entry["power"] != 1:
        wait = wait ** entry["power"]
    arrival["time"] = now
    arrival["item_class"] = entry["item_class"]
    arrival["deadline"] = now + wait * entry["scale"]


@jit
def _write_steady_arrivals(
    numbers: Array, copies: Array, clocks: Array, distribution: Array, rate: float, arrivals: Array
) -> None:
    """Turn each copy's row of uniform `numbers` into Poisson arrivals, and move its clock to the last of them."""
    for row in range(len(copies)):
        now = clocks[np.uint64(copies[row])]
        for k in range(arrivals.shape[1]):
            first = _UNIFORMS_PER_ARRIVAL * k
            now -= math.log(1 - numbers[row, first]) / rate
            _write_arrival(arrivals[row, k], now, distribution, numbers[row, first + 1], numbers[row, first + 2])
        clocks[np.uint64(copies[row])] = now


@jit
def _write_cyclic_arrivals(
    numbers: Array, copies: Array, clocks: Array, distributions: Array, due: Array, part_length: float, arrivals: Array
) -> None:
    """The same for rates that follow a cycle, by a change of time.

    A clock's `due` is the expected number of arrivals since the period began. On that scale arrivals have rate 1.
    `due[p]` is its value at the start of part p of the period.
    """
    parts = len(distributions)
    for row in range(len(copies)):
        clock = clocks[np.uint64(copies[row])]
        for k in range(arrivals.shape[1]):
            first = _UNIFORMS_PER_ARRIVAL * k
            clock["due"] -= math.log(1 - numbers[row, first])
            if clock["due"] >= due[parts]:
                clock["periods"] += clock["due"] // due[parts]
                clock["due"] %= due[parts]
                clock["part"] = 0
            while clock["due"] >= due[clock["part"] + 1]:
                clock["part"] += 1
            part = clock["part"]
            within = (clock["due"] - due[part]) / (due[part + 1] - due[part])
            now = (clock["periods"] * parts + part + within) * part_length
            _write_arrival(arrivals[row, k], now, distributions[part], numbers[row, first + 1], numbers[row, first + 2])


def _class_distribution(market: Market, rates: Array) -> Array:
    """For each class that ever arrives: its cumulative share of `rates`, and the distribution of its patience."""
    arriving = np.flatnonzero(market.rates)
    fields = [("cumulative", "f8"), ("scale", "f8"), ("power", "f8"), ("item_class", "i8")]
    distribution = np.empty(len(arriving), fields)
    total_rate = rates.sum() or 1  # A part of a cycle may have no arrivals.
    distribution["cumulative"] = np.cumsum(rates[arriving] / total_rate)
    last_with_arrivals = np.flatnonzero(rates[arriving]).max(initial=0)
    distribution["cumulative"][last_with_arrivals:] = np.inf  # So that rounding cannot choose a later class.
    distribution["scale"] = market.patience_distribution.scales[arriving]
    distribution["power"] = market.patience_distribution.powers[arriving]
    distribution["item_class"] = arriving
    return distribution


@lru_cache(maxsize=2)  # A search starts thousands of trials, and a week has hundreds of parts.
def _distributions_by_part(market: Market, cycle: Cycle) -> Array:
    return np.array([_class_distribution(market, rates) for rates in cycle.rates])


class _PoissonArrivals:
    """What the two sources of Poisson arrivals share: they never end, and they reuse their buffers."""

    def __init__(self, uniforms: Uniforms, copies: int) -> None:
        self.uniforms = uniforms
        self.ended = np.zeros(copies, bool)
        self._numbers = np.empty((0, 0))
        self._arrivals = np.empty((0, 0), ARRIVAL)

    def _make_room(self, copies: int, count: int) -> None:
        self._numbers = np.empty((copies, _UNIFORMS_PER_ARRIVAL * count))
        self._arrivals = np.empty((copies, count), ARRIVAL)


class SteadyArrivals(_PoissonArrivals):
    """Poisson arrivals at constant rates."""

    def __init__(self, market: Market, uniforms: Uniforms, copies: int) -> None:
        super().__init__(uniforms, copies)
        self._distribution = _class_distribution(market, market.rates)
        self._rate = float(market.rates.sum())
        self._clocks = np.zeros(copies)

    def restart(self, copies: Array, times: Array | None) -> Array:
        self._clocks[copies] = 0
        return self._clocks[copies]

    def take(self, copies: Array, count: int) -> Array:
        if self._arrivals.shape != (len(copies), count):
            self._make_room(len(copies), count)
        self.uniforms.fill(self._numbers, copies)
        _write_steady_arrivals(self._numbers, copies, self._clocks, self._distribution, self._rate, self._arrivals)
        return self._arrivals


class CyclicArrivals(_PoissonArrivals):
    """Poisson arrivals whose rates are constant within each part of a period."""

    def __init__(self, market: Market, cycle: Cycle, uniforms: Uniforms, copies: int) -> None:
        super().__init__(uniforms, copies)
        self._distributions = _distributions_by_part(market, cycle)
        self._part_length = cycle.period / len(cycle)
        self._due = np.r_[0, cycle.totals.cumsum()] * self._part_length
        self._clocks = np.zeros(copies, [("periods", "f8"), ("due", "f8"), ("part", "i8")])

    def restart(self, copies: Array, times: Array | None) -> Array:
        times = np.zeros(len(copies)) if times is None else times
        self._clocks[copies] = 0
        self._clocks["due"][copies] = np.interp(times / self._part_length, np.arange(len(self._due)), self._due)
        return times

    def take(self, copies: Array, count: int) -> Array:
        if self._arrivals.shape != (len(copies), count):
            self._make_room(len(copies), count)
        self.uniforms.fill(self._numbers, copies)
        _write_cyclic_arrivals(
            self._numbers, copies, self._clocks, self._distributions, self._due, self._part_length, self._arrivals
        )
        return self._arrivals


@jit
def _write_log_arrivals(times: Array, rows: Array, copies: Array, taken: Array, arrivals: Array) -> None:
    """Write each copy's next rows of the log. The last row, which marks the end, repeats."""
    for place in range(len(copies)):
        copy = copies[place]
        for k in range(arrivals.shape[1]):
            row = min(taken[copy], len(times) - 1)
            arrival = arrivals[place, k]
            arrival["time"] = times[row]
            arrival["item_class"] = rows[copy, row]["item_class"]
            arrival["deadline"] = rows[copy, row]["deadline"]
            taken[copy] += 1


class LogArrivals:
    """The rows of a log, and then `END_OF_LOG`. Each restart draws the order of ties, and any missing patience."""

    def __init__(self, market: Market, log: ArrivalLog, uniforms: Uniforms, copies: int) -> None:
        self.uniforms = uniforms
        self._market = market
        self._log = log
        self._start = log.start_in(market)
        times = self._start + log.times_in(market.unit)
        self._times = np.r_[times, times[-1]]
        self._rows = np.zeros((copies, len(self._times)), [("deadline", "f8"), ("item_class", "i4")])
        self._rows["item_class"][:, -1] = END_OF_LOG
        self._taken = np.zeros(copies, np.int64)

    @property
    def ended(self) -> Array:
        return self._taken >= len(self._times)

    def restart(self, copies: Array, times: Array | None) -> Array:
        if times is not None:
            raise ValueError("A log starts at its own first arrival. Leave the option phase out.")
        self._taken[copies] = 0
        for copy in copies.tolist():
            schedule = self._log.schedule(self._market, partial(draw_uniforms, self.uniforms, copy))
            self._rows["item_class"][copy, :-1] = schedule.classes
            self._rows["deadline"][copy, :-1] = self._start + schedule.deadlines
        return np.full(len(copies), self._start)

    def take(self, copies: Array, count: int) -> Array:
        arrivals = np.empty((len(copies), count), ARRIVAL)
        _write_log_arrivals(self._times, self._rows, copies, self._taken, arrivals)
        return arrivals


def arrival_source(market: Market, log: ArrivalLog | None, uniforms: Uniforms, copies: int) -> ArrivalSource:
    """The arrivals of the log if there is one, and otherwise Poisson arrivals at the market's rates."""
    if log is not None:
        return LogArrivals(market, log, uniforms, copies)
    if market.cycle is not None:
        return CyclicArrivals(market, market.cycle, uniforms, copies)
    return SteadyArrivals(market, uniforms, copies)


def typical_phases(model: AnyModel, generators: Sequence[np.random.Generator]) -> Array | None:
    """From each generator, the phase of an arrival taken at random. A run that starts there favours no hour."""
    if model.cycle is None:
        return None
    return model.cycle.phases_of_arrivals(np.array([generator.random() for generator in generators]))
