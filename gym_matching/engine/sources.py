"""Where the items of a market come from: steady Poisson arrivals, or a log.

The seeded paths of every market's environment depend on the order in which a source uses its random numbers.
"""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from gym_matching.model import Market
from gym_matching.model.drawing import Streams
from gym_matching.model.log import ArrivalLog
from gym_matching.support import Array
from gym_matching.support.jit import jit

ARRIVAL = np.dtype([("time", "f8"), ("deadline", "f8"), ("kind", "i8")])
NOBODY = -1
"""The `kind` of what follows a log's last row. No time passes."""
_LEAST_WAIT = 1e-300  # Of the mean. A wait of 0 times a patience without end would be no number.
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

    def restart(self, copies: Array) -> None:
        """Take these copies back to time 0."""

    def take(self, copies: Array, count: int) -> Array:
        """The next arrivals of these copies, as (copies, count) of `ARRIVAL`. The next call may overwrite them."""


@jit
def _poisson(numbers: Array, copies: Array, clocks: Array, law: Array, rate: float, arrivals: Array) -> None:
    """Three numbers make an arrival: its gap, its class and its patience. `law` holds each class's share and mean."""
    for row in range(len(copies)):
        now = clocks[np.uint64(copies[row])]
        for k in range(arrivals.shape[1]):
            now -= math.log(1 - numbers[row, 3 * k]) / rate
            pick = numbers[row, 3 * k + 1]
            place, last = 0, len(law) - 1
            while last - place > _FEW_CLASSES:
                middle = (place + last) // 2
                if law[middle]["cumulative"] <= pick:
                    place = middle + 1
                else:
                    last = middle
            for other in range(place, last):
                place += law[np.uint64(other)]["cumulative"] <= pick
            own = law[np.uint64(place)]
            arrival = arrivals[row, k]
            arrival["time"] = now
            arrival["kind"] = own["kind"]
            arrival["deadline"] = now + max(-math.log(1 - numbers[row, 3 * k + 2]), _LEAST_WAIT) * own["patience"]
        clocks[np.uint64(copies[row])] = now


class Poisson:
    """The market's own steady arrivals."""

    def __init__(self, market: Market, uniforms: Uniforms, copies: int) -> None:
        self.uniforms = uniforms
        arriving = market.dynamics.arriving
        self._law = np.empty(len(arriving), [("cumulative", "f8"), ("patience", "f8"), ("kind", "i8")])
        self._law["cumulative"] = market.dynamics.cumulative
        self._law["patience"] = market.patience[arriving]
        self._law["kind"] = arriving
        self._rate = float(market.rates.sum())
        self._clocks = np.zeros(copies)
        self.ended = np.zeros(copies, bool)
        self._numbers, self._arrivals = np.empty((0, 0)), np.empty((0, 0), ARRIVAL)

    def restart(self, copies: Array) -> None:
        self._clocks[copies] = 0

    def take(self, copies: Array, count: int) -> Array:
        if self._arrivals.shape != (len(copies), count):
            self._numbers = np.empty((len(copies), 3 * count))
            self._arrivals = np.empty((len(copies), count), ARRIVAL)
        self.uniforms.fill(self._numbers, copies)
        _poisson(self._numbers, copies, self._clocks, self._law, self._rate, self._arrivals)
        return self._arrivals


@jit
def _next_rows(rows: Array, deadlines: Array, copies: Array, taken: Array, arrivals: Array) -> None:
    for place in range(len(copies)):
        copy = copies[place]
        for k in range(arrivals.shape[1]):
            row = min(taken[copy], len(rows) - 1)
            arrival = arrivals[place, k]
            arrival["time"] = rows[row]["time"]
            arrival["kind"] = rows[row]["kind"]
            arrival["deadline"] = deadlines[copy, row]
            taken[copy] += 1


class Logged:
    """The rows of a log, and then `NOBODY`. Patience that the log does not give is drawn at each restart."""

    def __init__(self, market: Market, log: ArrivalLog, uniforms: Uniforms, copies: int) -> None:
        self.uniforms = uniforms
        self._market, self._log = market, log
        kinds = log.positions_in(market)[log.classes]
        times = log.times_in(market.unit)
        self._rows = np.empty(len(log) + 1, [("time", "f8"), ("kind", "i8")])
        self._rows["time"] = np.r_[times, times[-1]]
        self._rows["kind"] = np.r_[kinds, NOBODY]
        self._deadlines = np.zeros((copies, len(self._rows)))
        self._taken = np.zeros(copies, np.int64)

    @property
    def ended(self) -> Array:
        return self._taken >= len(self._rows)

    def restart(self, copies: Array) -> None:
        self._taken[copies] = 0
        for copy in copies.tolist():
            schedule = self._log.schedule(self._market, draw(self.uniforms, copy, len(self._log)))
            self._deadlines[copy, :-1] = schedule.deadlines

    def take(self, copies: Array, count: int) -> Array:
        arrivals = np.empty((len(copies), count), ARRIVAL)
        _next_rows(self._rows, self._deadlines, copies, self._taken, arrivals)
        return arrivals


def source_of(market: Market, log: ArrivalLog | None, uniforms: Uniforms, copies: int) -> Source:
    return Poisson(market, uniforms, copies) if log is None else Logged(market, log, uniforms, copies)
