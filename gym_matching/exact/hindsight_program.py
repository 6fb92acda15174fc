"""The hindsight optimum of a market with no sides, as an integer program for HiGHS.

It is best to make a match when its last item arrives. The variables are:

- x, for each arrival and each edge of its class: whether that edge is matched at that arrival.
- For a class whose items never abandon: the stock that waits after each arrival. Such items are interchangeable.
- For any other class: y, for each item and each arrival during its wait, whether the item is used at that arrival.

Each item is used once at most, and at each arrival each class supplies the items that x needs. So the program grows
with the number of pairs of items, though an edge may take four. Once x is integer, the best y is too.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

from gym_matching.errors import TooManyStatesError
from gym_matching.exact.waiting import arrivals_while_waiting
from gym_matching.model import Market
from gym_matching.model.log import Schedule
from gym_matching.support import Array

MAX_WHOLE = 30_000  # The most variables for the integer program.
MAX_RELAXED = 300_000  # The most variables for its linear relaxation.
_SECONDS = 30  # The time limit for each of the two.
_INTEGER_TOLERANCE = 1e-6  # A value this near an integer counts as one.


class Matches(NamedTuple):
    """The time of each variable, what it takes off the cost, and whether some matches are fractional."""

    times: Array
    gains: Array
    relaxed: bool


class _Need(NamedTuple):
    """Some x variables, each of which takes `items_each` items from one class."""

    arrivals: Array
    variables: Array
    items_each: int


class _Program:
    """A linear program that is built in blocks. Each row's sum must lie between two limits."""

    def __init__(self) -> None:
        self.gains: list[Array] = []
        self.times: list[Array] = []
        self.is_integer: list[Array] = []
        self._limits: list[Array] = []
        self._entries: list[Array] = []
        self.width = 0
        self.height = 0

    def require_room(self, count: int) -> None:
        if self.width + count > MAX_RELAXED:
            raise TooManyStatesError(
                f"The hindsight optimum of a market with no sides takes up to {MAX_RELAXED:,} variables, and this log "
                "needs more. Use a shorter part of it."
            )

    def add_variables(self, gains: Array, times: Array, integer: bool) -> Array:
        """Returns their numbers."""
        self.require_room(len(gains))
        self.gains.append(gains)
        self.times.append(times)
        self.is_integer.append(np.full(len(gains), integer))
        self.width += len(gains)
        return np.arange(self.width - len(gains), self.width)

    def add_rows(self, least: Array, most: Array) -> Array:
        """Returns their numbers."""
        self._limits.append(np.column_stack([least, most]))
        self.height += len(most)
        return np.arange(self.height - len(most), self.height)

    def add_entries(self, rows: Array, variables: Array, value: float) -> None:
        self._entries.append(np.array([rows, variables, np.full(len(rows), value)]))

    def constraints(self) -> LinearConstraint:
        rows, columns, values = np.hstack(self._entries)
        matrix = coo_array((values, (rows.astype(np.int32), columns.astype(np.int32))), (self.height, self.width))
        least, most = np.vstack(self._limits).T
        return LinearConstraint(matrix, least, most)


class _HindsightProgram(_Program):
    """The program for one log. `unmatched` is what each item would cost if it were never matched."""

    def __init__(self, market: Market, schedule: Schedule, unmatched: Array) -> None:
        super().__init__()
        self._market = market
        self._times, self._classes, self._deadlines = schedule
        self._unmatched = unmatched
        self._items = [np.flatnonzero(self._classes == kind) for kind in range(len(market.classes))]
        self._never_abandons = [bool((self._deadlines[items] > self._times[-1]).all()) for items in self._items]
        self._used_once = self.add_rows(np.zeros(len(self._times)), np.ones(len(self._times)))
        self._needs: list[list[_Need]] = [[] for _ in self._items]

        for members, reward in zip(market.graph.members, market.rewards, strict=True):
            for last in dict.fromkeys(members):
                self._add_matches(list(members), last, reward)
        for kind, needs in enumerate(self._needs):
            if not needs:
                continue
            if self._never_abandons[kind]:
                self._add_stock(kind)
            else:
                self._add_waiting_items(kind)

    def _add_matches(self, members: list[int], last: int, reward: float) -> None:
        """Add x for the edge of the classes `members`, at each arrival of the class `last`."""
        arrivals = self._items[last]
        times = self._times[arrivals]
        others = list(members)
        others.remove(last)
        # An item from a stock has no y, so the waiting cost that it saves is counted here.
        saved_rate = sum(self._market.costs[kind] for kind in others if self._never_abandons[kind])
        gains = reward + self._unmatched[arrivals] + saved_rate * (self._times[-1] - times)
        matches = self.add_variables(gains, times, integer=True)
        self.add_entries(self._used_once[arrivals], matches, 1)
        for kind in dict.fromkeys(members):
            # An arriving item joins its stock, if it has one, and is then taken from there like the others.
            count = members.count(kind) if self._never_abandons[kind] else others.count(kind)
            if count:
                self._needs[kind].append(_Need(arrivals, matches, count))

    def _arrivals_needing(self, kind: int) -> Array:
        return np.unique(np.concatenate([need.arrivals for need in self._needs[kind]]))

    def _add_balance(self, kind: int, arrivals: Array, joining: Array) -> Array:
        """Add a row for each of `arrivals`, in which the items that x needs are balanced against `joining`."""
        balance = self.add_rows(joining, joining)
        for need in self._needs[kind]:
            self.add_entries(balance[np.searchsorted(arrivals, need.arrivals)], need.variables, need.items_each)
        return balance

    def _add_stock(self, kind: int) -> None:
        """At each arrival: the items used, plus the stock after, less the stock before, equal the items that join."""
        arrivals = np.union1d(self._items[kind], self._arrivals_needing(kind))
        balance = self._add_balance(kind, arrivals, (self._classes[arrivals] == kind).astype(float))
        stocks = self.add_variables(np.zeros(len(arrivals)), self._times[arrivals], integer=False)
        self.add_entries(balance, stocks, 1)
        self.add_entries(balance[1:], stocks[:-1], -1)

    def _add_waiting_items(self, kind: int) -> None:
        """At each arrival: the items that x needs equal the sum of y."""
        arrivals = self._arrivals_needing(kind)
        balance = self._add_balance(kind, arrivals, np.zeros(len(arrivals)))
        ranges = arrivals_while_waiting(self._items[kind], arrivals, self._times, self._deadlines)
        self.require_room(ranges.total)
        positions = ranges.positions()
        waiting = np.repeat(self._items[kind], ranges.counts)
        used_at = self._times[arrivals[positions]]
        gains = self._unmatched[waiting] - self._market.costs[kind] * (used_at - self._times[waiting])
        uses = self.add_variables(gains, used_at, integer=False)
        self.add_entries(balance[positions], uses, -1)
        self.add_entries(self._used_once[waiting], uses, 1)


def _maximise(gains: Array, constraints: LinearConstraint, is_integer: Array | None) -> Array | None:
    """The best values of the variables, or None if they were not found in time."""
    result = milp(
        -gains / abs(gains).max(),
        constraints=constraints,
        integrality=is_integer,
        bounds=Bounds(0, np.inf),
        options={"time_limit": _SECONDS, "mip_rel_gap": 0},
    )
    return result.x if result.success else None


def best_matches(market: Market, schedule: Schedule, unmatched: Array, whole: bool) -> Matches:
    """Solve the linear relaxation. If its matches are fractional and `whole` is set, try the integer program too."""
    program = _HindsightProgram(market, schedule, unmatched)
    gains = np.concatenate(program.gains)
    times = np.concatenate(program.times)
    is_integer = np.concatenate(program.is_integer)
    if not gains.any():
        return Matches(times, gains, relaxed=False)
    constraints = program.constraints()

    fractional = _maximise(gains, constraints, None)
    if fractional is None:
        raise TooManyStatesError(
            f"The hindsight optimum was not found in {_SECONDS} seconds. Use a shorter part of the log."
        )
    if abs(fractional - fractional.round())[is_integer].max(initial=0) < _INTEGER_TOLERANCE:
        return Matches(times, gains * fractional, relaxed=False)
    if whole and program.width <= MAX_WHOLE:
        integer = _maximise(gains, constraints, is_integer)
        if integer is not None:
            return Matches(times, gains * integer, relaxed=False)
    return Matches(times, gains * fractional, relaxed=True)
