"""Checks on what a user passes to `Model`, and the limits on its size."""

import math
import re
from collections.abc import Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gym_matching.errors import ModelError, suggest
from gym_matching.support import Array, warn
from gym_matching.support.text import braces

MAX_CLASSES = 2_000
MAX_EDGES = 50_000
MAX_MATCHES = 16
MAX_EDGE_SIZE = 4
ROUNDED_TOTAL = 0.015
"""How far a total may stray through rounding alone, as whole percentages do."""
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


class Share(float):
    """A rate that was written as a percentage or a fraction."""

    text: str

    def __new__(cls, value: float, text: str = "") -> "Share":
        share = super().__new__(cls, value)
        share.text = text
        return share


def check_size(classes: int, edges: int) -> None:
    if classes > MAX_CLASSES:
        raise ModelError(
            f"The model has {classes:,} classes and the limit is {MAX_CLASSES:,}. "
            "Merge classes that have the same neighbours."
        )
    if edges > MAX_EDGES:
        raise ModelError(
            f"The model has {edges:,} edges and the limit is {MAX_EDGES:,}. "
            "Merge classes that have the same neighbours, or drop edges."
        )


def match_limit(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= MAX_MATCHES:
        raise ModelError(
            f"max_matches must be a whole number from 1 to {MAX_MATCHES}, not {value!r}. The paper uses 4."
        )
    return int(value)


def finite_number(value: Any, what: str, zero_allowed: bool = False) -> float:
    numeric = isinstance(value, Real | Decimal) and not isinstance(value, bool)
    try:
        number = float(value) if numeric else math.nan
    except OverflowError:
        number = math.inf
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero_allowed):
        need = "zero or more" if zero_allowed else "above zero"
        raise ModelError(f"The {what} is {value if numeric else repr(value)}. Give a finite number, {need}.")
    return number


def signed_number(value: Any, what: str) -> float:
    try:
        return math.copysign(finite_number(abs(value) if value is not True else value, what, True), value)
    except (TypeError, ModelError):
        raise ModelError(f"The {what} is {value!r}. Give a finite number.") from None


def normalised(weights: Array) -> Array:
    """Weights that already sum to 1 stay as they are, so a saved model reads back bit for bit."""
    if weights.max() <= 1 and abs(weights.sum() - 1) < 1e-13:
        return weights
    scaled = weights / weights.max()
    return scaled / scaled.sum()


class Side:
    """The classes of one side, in the order of their costs."""

    def __init__(self, kind: str, costs: Any) -> None:
        if not isinstance(costs, Mapping) or not costs:
            raise ModelError(f"{kind}_costs must map each class to its cost, such as {{'{kind[0]}1': 1}}.")
        for name in costs:
            if not isinstance(name, str) or not name.strip() or _CONTROL.search(name):
                raise ModelError(f"The {kind} class name {name!r} must be printable text, and not blank.")
        self.kind = kind
        self.names: tuple[str, ...] = tuple(map(str, costs))
        self.costs = [finite_number(cost, f"cost of {kind} class {name!r}") for name, cost in costs.items()]
        self._index = {name: index for index, name in enumerate(self.names)}

    def find(self, name: Any, where: str) -> int:
        if not isinstance(name, str) or name not in self._index:
            raise ModelError(f"{where} names an unknown {self.kind} class {name!r}. {suggest(name, self.names)}")
        return self._index[name]

    def rates(self, given: Any) -> Array:
        """The rates as they were given, in class order."""
        if not isinstance(given, Mapping):
            raise ModelError(f"{self.kind}_rates must map each class to its rate. Or give arrivals instead.")
        for name in given:
            self.find(name, f"{self.kind}_rates")
        for name in self.names:
            if name not in given:
                raise ModelError(f"The {self.kind} class {name!r} has no rate. Add it to {self.kind}_rates.")
        return np.array([finite_number(given[name], f"rate of {self.kind} class {name!r}") for name in self.names])


def _pair(pair: Any, what: str, demand: Side, supply: Side) -> tuple[int, int]:
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise ModelError(f"The {what} {pair!r} must be a pair: (demand class, supply class).")
    where = f"The {what} ({pair[0]}, {pair[1]}), read as (demand, supply),"
    return demand.find(pair[0], where), supply.find(pair[1], where)


def edge_ends(edges: list[Any], demand: Side, supply: Side) -> Array:
    """Each edge's two positions in a state vector."""
    seen: dict[tuple[int, int], None] = {}
    for edge in edges:
        pair = _pair(edge, "edge", demand, supply)
        if pair in seen:
            raise ModelError(f"The edge {edge[0]}-{edge[1]} is repeated. List it once.")
        seen[pair] = None
    ends = np.array(list(seen), dtype=np.int64).reshape(-1, 2)
    ends[:, 1] += len(demand.names)
    return ends


def any_edges(edges: list[Any], names: tuple[str, ...]) -> tuple[tuple[str, ...], ...]:
    """The edges of a market with no sides, in which the order of the classes means nothing."""
    seen: dict[tuple[str, ...], tuple[str, ...]] = {}
    for edge in edges:
        if not isinstance(edge, tuple | list | np.ndarray):
            raise ModelError(f"The edge {edge!r} must be a tuple of classes, as in ('a', 'b'), or ('a',) for one.")
        if not 1 <= len(edge) <= MAX_EDGE_SIZE:
            raise ModelError(f"The edge {tuple(edge)} has {len(edge)} classes. Give from 1 to {MAX_EDGE_SIZE}.")
        for name in edge:
            if not isinstance(name, str) or name not in names:
                raise ModelError(f"The edge {tuple(edge)} names an unknown class {name!r}. {suggest(name, names)}")
        own = tuple(map(str, edge))
        if seen.setdefault(tuple(sorted(own)), own) is not own:
            raise ModelError(f"The edge {own} is repeated, as {seen[tuple(sorted(own))]}. List it once.")
    return tuple(seen.values())


def check_connected(ends: Array, demand: Side, supply: Side) -> None:
    labels = [f"{side.kind} {name}" for side in (demand, supply) for name in side.names]
    graph = coo_array((np.ones(len(ends)), ends.T), shape=(len(labels),) * 2)
    count, part = connected_components(graph, directed=False)
    if count > 1:
        cut_off = np.flatnonzero(part == np.bincount(part).argmin())
        raise ModelError(
            f"The graph is not connected: no edge joins {braces(labels[i] for i in cut_off)} to the rest. "
            "Add an edge, or make each part a model of its own."
        )


def joint_rates(arrivals: Any, demand: Side, supply: Side) -> Array:
    if not isinstance(arrivals, Mapping):
        raise ModelError("arrivals must map (demand class, supply class) pairs to their rates.")
    joint = np.zeros((len(demand.names), len(supply.names)))
    for pair, rate in arrivals.items():
        cell = _pair(pair, "arrival pair", demand, supply)
        joint[cell] = finite_number(rate, f"rate of the arrival pair {pair[0]}-{pair[1]}", zero_allowed=True)
    for side, arriving in ((demand, joint.any(axis=1)), (supply, joint.any(axis=0))):
        if not arriving.all():
            name = side.names[arriving.argmin()]
            raise ModelError(f"The {side.kind} class {name!r} never arrives. Give it a rate, or remove it.")
    return joint


def warn_about_totals(name: str, groups: Mapping[str, Mapping[Any, Any]]) -> None:
    """Each group of rates is normalised. Warn where that changes what the figures seem to say."""
    totals = {}
    shares = False
    for kind, rates in groups.items():
        totals[kind] = total = sum(map(float, rates.values()))
        written = [rate.text for rate in rates.values() if isinstance(rate, Share)]
        if abs(total - 1) > ROUNDED_TOTAL and any("%" in text for text in written):
            largest = max(rates, key=lambda key: float(rates[key]))
            warn(
                f"The {kind} shares of {name} total {100 * total:g}%, not 100%, and were normalised: the largest, "
                f"{100 * float(rates[largest]):g}% for {largest!r}, became {float(rates[largest]) / total:.1%}. "
                "Correct them, if that is not what you meant."
            )
            shares = True
        shares |= bool(written) and abs(total - 1) <= ROUNDED_TOTAL
    if not shares and max(totals.values()) > (1 + ROUNDED_TOTAL) * min(totals.values()):
        warn(
            f"The demand rates of {name} total {totals['demand']:,g} and the supply rates total {totals['supply']:,g}. "
            "One item of each side arrives in every slot, so each side was normalised to 1 and that imbalance is "
            "lost. If this is what you meant, give both sides the same total. For sides that do not balance, use "
            "a market: gm.Market, or version = 2 in a file."
        )
