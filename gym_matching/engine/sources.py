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

    def fill(self, numbers: Array, copies: Array) -> None:
        """Write the next numbers of each of these copies into its own row."""


class Generators:
    """Uniform numbers from the generators themselves, which others may draw from in between."""

    def __init__(self, generators: Sequence[np.random.Generator]) -> None:
        self.generators = list(generators)

    def fill(self, numbers: Array, copies: Array) -> None:
        for row, copy in enumerate(copies.tolist()):
            self.generators[copy].random(out=numbers[row])


def quickest_uniforms(generators: Sequence[np.random.Generator]) -> Generators | Streams:
    """For generators that nobody else draws from."""
    stepped = all(type(each.bit_generator) is np.random.PCG64 for each in generators)
    return Streams(generators) if stepped else Generators(generators)


def draw(uniforms: Uniforms, copy: int, count: int) -> Array:
    numbers = np.empty((1, count))
    uniforms.fill(numbers, np.array([copy]))
    return np.asarray(numbers[0])


class Source(Protocol):
    uniforms: Uniforms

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


class Logged:
    """The rows of a log. Patience that it does not give is drawn at each restart.

    Attributes:
        taken: How many arrivals each copy has had. Beyond the log's length, they are `NOBODY`.
    """

    def __init__(self, market: Market, log: ArrivalLog, uniforms: Uniforms, copies: int) -> None:
        self.uniforms = uniforms
        self._market, self._log = market, log
        times = log.times_in(market.unit)
        self._times = np.r_[times, times[-1]]
        self._kinds = np.r_[log.positions_in(market)[log.classes], NOBODY]
        self._deadlines = np.zeros((copies, len(log) + 1))
        self.taken = np.zeros(copies, np.int64)

    def restart(self, copies: Array) -> None:
        self.taken[copies] = 0
        for copy in copies.tolist():
            schedule = self._log.schedule(self._market, draw(self.uniforms, copy, len(self._log)))
            self._deadlines[copy, :-1] = schedule.deadlines

    def take(self, copies: Array, count: int) -> Array:
        rows = np.minimum(self.taken[copies, None] + np.arange(count), len(self._log))
        self.taken[copies] += count
        arrivals = np.empty(rows.shape, ARRIVAL)
        arrivals["time"] = self._times[rows]
        arrivals["kind"] = self._kinds[rows]
        arrivals["deadline"] = self._deadlines[copies[:, None], rows]
        return arrivals


def source_of(market: Market, log: ArrivalLog | None, uniforms: Uniforms, copies: int) -> Poisson | Logged:
    return Poisson(market, uniforms, copies) if log is None else Logged(market, log, uniforms, copies)
