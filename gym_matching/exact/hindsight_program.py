"""The hindsight optimum of a market with no sides, as an integer program for HiGHS.

A match is best made as its last item arrives, so x says which edge is made at each arrival, if any. The other items are
drawn from those that wait. Where a class never leaves they are alike, and a stock counts them. Elsewhere y says which
item serves at which arrival. So the program grows with pairs of items, though an edge may take four. Once x is whole,
the best y is too.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

from gym_matching.errors import TooManyStatesError
from gym_matching.model import Market
from gym_matching.model.log import Schedule
from gym_matching.support import Array

MAX_WHOLE = 30_000
MAX_RELAXED = 300_000
"""The most variables for the integer program, and for its linear relaxation."""
_SECONDS = 30  # For each of them.
_WHOLE = 1e-6


class Solved(NamedTuple):
    times: Array
    gains: Array
    relaxed: bool


class _Program:
    """Variables and rows are added in blocks. Each row's sum must lie between two limits."""

    def __init__(self) -> None:
        self.gains: list[Array] = []
        self.times: list[Array] = []
        self.whole: list[Array] = []
        self.limits: list[Array] = []
        self.entries: list[Array] = []
        self.width = self.height = 0

    def variables(self, gains: Array, times: Array, whole: bool) -> Array:
        self.require_room(len(gains))
        self.gains.append(gains)
        self.times.append(times)
        self.whole.append(np.full(len(gains), whole))
        self.width += len(gains)
        return np.arange(self.width - len(gains), self.width)

    def require_room(self, count: int) -> None:
        if self.width + count > MAX_RELAXED:
            raise TooManyStatesError(
                f"The hindsight optimum of a market with no sides takes up to {MAX_RELAXED:,} variables, and this log "
                "needs more. Use a shorter part of it."
            )

    def rows(self, least: Array, most: Array) -> Array:
        self.limits.append(np.column_stack([least, most]))
        self.height += len(most)
        return np.arange(self.height - len(most), self.height)

    def put(self, rows: Array, variables: Array, value: float) -> None:
        self.entries.append(np.array([rows, variables, np.full(len(rows), value)]))


def _program(market: Market, schedule: Schedule, unmatched: Array) -> _Program:
    (times, classes, deadlines) = schedule
    program = _Program()
    items = [np.flatnonzero(classes == kind) for kind in range(len(market.classes))]
    stays = np.array([(deadlines[own] > times[-1]).all() for own in items])
    once = program.rows(np.zeros(len(times)), np.ones(len(times)))
    draws: list[list[tuple[Array, Array, int]]] = [
        [] for _ in items
    ]  # For each class: arrivals, their x, and how many.
    for members, reward in zip(market.graph.members, market.rewards, strict=True):
        for last in dict.fromkeys(members):
            arrivals = items[last]
            others = list(members)
            others.remove(last)
            spared = sum(market.costs[kind] for kind in others if stays[kind]) * (times[-1] - times[arrivals])
            made = program.variables(reward + unmatched[arrivals] + spared, times[arrivals], whole=True)
            program.put(once[arrivals], made, 1)
            for kind in dict.fromkeys(members):
                if count := members.count(kind) if stays[kind] else others.count(kind):
                    draws[kind].append((arrivals, made, count))
    for kind, own in enumerate(items):
        if not draws[kind]:
            continue
        moments = np.unique(
            np.concatenate([own[: len(own) * stays[kind]], *(arrivals for arrivals, _, _ in draws[kind])])
        )
        joining = (classes[moments] == kind) * float(stays[kind])
        balance = program.rows(joining, joining)
        for arrivals, made, count in draws[kind]:
            program.put(balance[np.searchsorted(moments, arrivals)], made, count)
        if stays[kind]:
            stocks = program.variables(np.zeros(len(moments)), times[moments], whole=False)
            program.put(balance, stocks, 1)
            program.put(balance[1:], stocks[:-1], -1)
            continue
        first = np.searchsorted(moments, own, "right")
        counts = np.maximum(np.searchsorted(times[moments], deadlines[own]) - first, 0)
        program.require_room(counts.sum())
        places = np.arange(counts.sum()) + np.repeat(first - (counts.cumsum() - counts), counts)
        waiting = np.repeat(own, counts)
        when = times[moments[places]]
        serves = program.variables(unmatched[waiting] - market.costs[kind] * (when - times[waiting]), when, whole=False)
        program.put(balance[places], serves, -1)
        program.put(once[waiting], serves, 1)
    return program


def solved(market: Market, schedule: Schedule, unmatched: Array, whole: bool) -> Solved:
    """Unless `whole`, or beyond the limits, it may be the relaxation, in which a match can be made in parts."""
    program = _program(market, schedule, unmatched)
    gains, times, integral = map(np.concatenate, (program.gains, program.times, program.whole))
    if not gains.any():
        return Solved(times, gains, relaxed=False)
    rows, columns, values = np.hstack(program.entries)
    matrix = coo_array((values, (rows.astype(np.int32), columns.astype(np.int32))), (program.height, program.width))
    constraints = LinearConstraint(matrix, *np.vstack(program.limits).T)

    def best(integrality: Array | None) -> Array | None:
        options = {"time_limit": _SECONDS, "mip_rel_gap": 0}
        result = milp(
            -gains / abs(gains).max(),
            constraints=constraints,
            integrality=integrality,
            bounds=Bounds(0, np.inf),
            options=options,
        )
        return result.x if result.success else None

    if (parts := best(None)) is None:
        raise TooManyStatesError(
            f"The hindsight optimum was not found in {_SECONDS} seconds. Use a shorter part of the log."
        )
    if abs(parts - parts.round())[integral].max(initial=0) < _WHOLE:
        return Solved(times, gains * parts, relaxed=False)
    if whole and program.width <= MAX_WHOLE and (exact := best(integral)) is not None:
        return Solved(times, gains * exact, relaxed=False)
    return Solved(times, gains * parts, relaxed=True)
