"""The hindsight optimum of a market with no sides, as an integer program for HiGHS.

It is best to make a match when its last item arrives. The variables are:

- x, for each arrival and each edge of its class: whether that edge is matched at that arrival.
- For a class whose items never abandon: the stock that waits after each arrival. Such items are interchangeable.
- For any other class: y, for each item and each arrival during its wait, whether the item is used at that arrival.

Each item is used once at most, and at each arrival each class supplies the items that x needs. So the program grows
with the number of pairs of items, though an edge may take four. Once x is integer, the best y is too.

The objective has two forms. The *gains* are what each variable saves against matching nothing, and suit prices of like
size. But a gain adds a reward to a loss, and so loses the smaller if they lie far apart. The *costs* hold one price
each, and a further variable for each item says whether it stays unmatched. `linear_program.py` solves that form.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array, eye_array, hstack

from gym_matching.errors import TooManyStatesError
from gym_matching.exact.log_costs import LogCosts, Matching
from gym_matching.exact.waiting import arrivals_while_waiting
from gym_matching.relaxations.linear_program import LinearOptimum, LinearProgram, LinearProgramError
from gym_matching.support import Array

MAX_WHOLE = 30_000  # The most variables for the integer program.
MAX_RELAXED = 300_000  # The most variables for its linear relaxation.
_SECONDS = 30  # The time limit for each of the two.
_INTEGER_TOLERANCE = 1e-6  # A value this near an integer counts as one.
_LIKE_PRICES = 1e3  # The gains are used if the largest is at most this many times the least price.
_RESOLUTION = 1e-9  # A reduced cost below this share of the least price counts as 0.
_INTEGER_SCALE = 1e6  # The largest coefficient of an integer program, which HiGHS solves to a gap of 10⁻⁶.
_INTEGER_ACCURACY = 1e-10  # So its result is right to this share of that coefficient, with a margin.
_NEGLIGIBLE = 1e-4  # An error below this share of the least price leaves the result exact.


class _Need(NamedTuple):
    """Some x variables, each of which takes `items_each` items from one class."""

    arrivals: Array
    variables: Array
    items_each: int


class _Program:
    """A linear program that is built in blocks. Each row's sum must lie between two limits."""

    def __init__(self) -> None:
        self.gains: list[Array] = []
        self.costs: list[Array] = []
        self.times: list[Array] = []
        self.is_integer: list[Array] = []
        self._limits: list[Array] = []
        self._entries: list[Array] = []
        self.width = 0
        self.height = 0

    def require_room(self, count: int) -> None:
        if self.width + count > MAX_RELAXED:
            raise TooManyStatesError(
                f"The linear program of the hindsight optimum takes up to {MAX_RELAXED:,} variables, and this log "
                "needs more. Use a shorter part of it."
            )

    def add_variables(self, gains: Array, costs: Array, times: Array, integer: bool) -> Array:
        """Returns their numbers."""
        self.require_room(len(gains))
        self.gains.append(gains)
        self.costs.append(costs)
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
    """The program for one log. Its first rows say that each item is used once at most."""

    def __init__(self, costs: LogCosts) -> None:
        super().__init__()
        market = costs.market
        self._market = market
        self._log_costs = costs
        self._times, self._classes, self._deadlines = costs.schedule
        self._unmatched = costs.unmatched
        self.unused_costs = costs.unmatched.copy()  # By item. It is 0 for one whose wait is charged to a stock.
        self.impossible: list[Array] = []  # The x for which too few items can be waiting.
        self._items = [np.flatnonzero(self._classes == kind) for kind in range(len(market.classes))]
        self._never_abandons = [bool((self._deadlines[items] > self._times[-1]).all()) for items in self._items]
        self._used_once = self.add_rows(np.zeros(len(self._times)), np.ones(len(self._times)))
        self._needs: list[list[_Need]] = [[] for _ in self._items]

        for edge in costs.useful_edges:
            members = market.graph.members[edge]
            for last in dict.fromkeys(members):
                self._add_matches(list(members), last, market.rewards[edge])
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
        matches = self.add_variables(gains, np.full(len(times), -reward), times, integer=True)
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

    def _find_impossible(self, kind: int, arrivals: Array, most_waiting: Array) -> None:
        for need in self._needs[kind]:
            too_few = most_waiting[np.searchsorted(arrivals, need.arrivals)] < need.items_each
            self.impossible.append(need.variables[too_few])

    def _add_stock(self, kind: int) -> None:
        """At each arrival: the items used, plus the stock after, less the stock before, equal the items that join."""
        arrivals = np.union1d(self._items[kind], self._arrivals_needing(kind))
        joining = (self._classes[arrivals] == kind).astype(float)
        balance = self._add_balance(kind, arrivals, joining)
        self._find_impossible(kind, arrivals, joining.cumsum())
        times = self._times[arrivals]
        holding_costs = self._market.costs[kind] * np.diff(times, append=self._times[-1])
        stocks = self.add_variables(np.zeros(len(arrivals)), holding_costs, times, integer=False)
        self.unused_costs[self._items[kind]] = 0
        self.add_entries(balance, stocks, 1)
        self.add_entries(balance[1:], stocks[:-1], -1)

    def _add_waiting_items(self, kind: int) -> None:
        """At each arrival: the items that x needs equal the sum of y."""
        arrivals = self._arrivals_needing(kind)
        balance = self._add_balance(kind, arrivals, np.zeros(len(arrivals)))
        ranges = arrivals_while_waiting(self._items[kind], arrivals, self._times, self._deadlines)
        self.require_room(ranges.total)
        positions = ranges.positions()
        self._find_impossible(kind, arrivals, np.bincount(positions, minlength=len(arrivals)))
        waiting = np.repeat(self._items[kind], ranges.counts)
        used_at = self._times[arrivals[positions]]
        waiting_costs = self._log_costs.waiting(waiting, used_at)
        uses = self.add_variables(self._unmatched[waiting] - waiting_costs, waiting_costs, used_at, integer=False)
        self.add_entries(balance[positions], uses, -1)
        self.add_entries(self._used_once[waiting], uses, 1)


def _not_found() -> TooManyStatesError:
    return TooManyStatesError(
        f"The hindsight optimum was not found in {_SECONDS} seconds. Use a shorter part of the log."
    )


def _minimise(costs: Array, constraints: LinearConstraint, is_integer: Array | None) -> Array | None:
    """The best values of the variables, by one call of HiGHS, or None if they were not found in time."""
    scale = 1 if is_integer is None else _INTEGER_SCALE
    result = milp(
        costs / (abs(costs).max() or 1) * scale,
        constraints=constraints,
        integrality=is_integer,
        bounds=Bounds(0, np.inf),
        options={"time_limit": _SECONDS, "mip_rel_gap": 0},
    )
    return _rounded(result.x) if result.success else None


def _rounded(values: Array) -> Array:
    """The values, with those near an integer made equal to it. A large price would magnify the difference."""
    return np.where(abs(values - values.round()) < _INTEGER_TOLERANCE, values.round(), values)


def _by_gains(program: _HindsightProgram, unmatched: Array, whole: bool) -> Matching:
    gains = np.concatenate(program.gains)
    times = np.concatenate(program.times)
    is_integer = np.concatenate(program.is_integer)
    constraints = program.constraints()
    fractional = _minimise(-gains, constraints, None)
    if fractional is None:
        raise _not_found()
    relaxed = bool((fractional[is_integer] % 1).any())
    if relaxed and whole and (integer := _minimise(-gains, constraints, is_integer)) is not None:
        return Matching(unmatched, times, gains * integer)
    return Matching(unmatched, times, gains * fractional, relaxed)


def _integer_optimum(linear: LinearProgram, optimum: LinearOptimum, is_integer: Array) -> tuple[Array, float] | None:
    """The best integer values, and how far their cost may be above the least. None if they were not found in time.

    A solution costs more than the relaxation by the sum of its reduced costs, and none of those is negative. So a
    better solution than the last one uses no variable whose reduced cost is above that one's sum. Such costs are cut,
    which lets the solver see the smaller ones.
    """
    constraints = LinearConstraint(linear.matrix, linear.totals, linear.totals)
    reduced_costs = optimum.reduced_costs.clip(min=0)
    largest = reduced_costs.max()
    while True:
        values = _minimise(reduced_costs.clip(max=largest), constraints, is_integer)
        if values is None:
            return None
        excess = float(reduced_costs @ values)
        if excess == 0 or largest <= 4 * excess:
            return values, min(excess, _INTEGER_ACCURACY * largest)
        largest = 2 * excess


def _by_costs(program: _HindsightProgram, least_price: float, whole: bool) -> Matching:
    items = len(program.unused_costs)
    constraints = program.constraints()
    linear = LinearProgram(
        costs=np.concatenate([*program.costs, program.unused_costs]),
        matrix=coo_array(hstack([constraints.A, eye_array(program.height, items)])),
        totals=constraints.ub,
        limits=np.full(program.width + items, np.inf),
    )
    for variables in program.impossible:  # A fraction of such a match would weaken the relaxation by its reward.
        linear.costs[variables] = linear.costs[variables].clip(min=0)
    is_integer = np.concatenate([*program.is_integer, np.zeros(items, dtype=bool)])
    try:
        optimum = linear.solve(_RESOLUTION * least_price, _SECONDS)
    except LinearProgramError:
        raise _not_found() from None
    if not optimum.is_optimal:
        raise _not_found()

    values = _rounded(optimum.values)
    relaxed = bool((values[is_integer] % 1).any())
    error = 0.0
    if relaxed and whole and (integer := _integer_optimum(linear, optimum, is_integer)):
        values, error = integer
        relaxed = error > _NEGLIGIBLE * least_price
    credits, charges = np.split(linear.costs * values, [program.width])
    if relaxed:
        charges -= error / items
    return Matching(charges, np.concatenate(program.times), -credits, relaxed)


def best_matches(costs: LogCosts, whole: bool) -> Matching:
    """Solve the linear relaxation. If its matches are fractional and `whole` is set, try the integer program too."""
    program = _HindsightProgram(costs)
    largest_gain = max(abs(gains).max(initial=0) for gains in program.gains)
    if largest_gain == 0:
        return costs.no_matches()
    whole = whole and program.width <= MAX_WHOLE
    least_price = costs.least_price(costs.useful_edges)
    if largest_gain <= _LIKE_PRICES * least_price:
        return _by_gains(program, costs.unmatched, whole)
    return _by_costs(program, least_price, whole)
