"""Checks on what a user passes to `Model`, and the limits on its size."""

import math
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gym_matching._support import Array
from gym_matching.errors import ModelError, suggest

MAX_CLASSES = 2_000
MAX_EDGES = 50_000
MAX_MATCHES = 16
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def braces(names: Iterable[str], most: int = 12) -> str:
    """A set of names for a message, cut short when it is long."""
    listed = list(names)
    rest = f", ... {len(listed) - most} more" if len(listed) > most else ""
    return "{" + ", ".join(listed[:most]) + rest + "}"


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


def _number(value: Any, what: str, zero_allowed: bool = False) -> float:
    numeric = isinstance(value, Real | Decimal) and not isinstance(value, bool)
    try:
        number = float(value) if numeric else math.nan
    except OverflowError:
        number = math.inf
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero_allowed):
        need = "zero or more" if zero_allowed else "above zero"
        raise ModelError(f"The {what} is {value if numeric else repr(value)}. Give a finite number, {need}.")
    return number


def _normalised(weights: Array) -> Array:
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
        self.costs = [_number(cost, f"cost of {kind} class {name!r}") for name, cost in costs.items()]
        self._index = {name: index for index, name in enumerate(self.names)}

    def find(self, name: Any, where: str) -> int:
        if not isinstance(name, str) or name not in self._index:
            raise ModelError(f"{where} names an unknown {self.kind} class {name!r}. {suggest(name, self.names)}")
        return self._index[name]

    def rates(self, given: Any) -> Array:
        if not isinstance(given, Mapping):
            raise ModelError(f"{self.kind}_rates must map each class to its rate. Or give arrivals instead.")
        for name in given:
            self.find(name, f"{self.kind}_rates")
        for name in self.names:
            if name not in given:
                raise ModelError(f"The {self.kind} class {name!r} has no rate. Add it to {self.kind}_rates.")
        return _normalised(
            np.array([_number(given[name], f"rate of {self.kind} class {name!r}") for name in self.names])
        )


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
    _check_connected(ends, [f"{side.kind} {name}" for side in (demand, supply) for name in side.names])
    return ends


def _check_connected(ends: Array, labels: list[str]) -> None:
    graph = coo_array((np.ones(len(ends)), ends.T), shape=(len(labels),) * 2)
    count, part = connected_components(graph, directed=False)
    if count > 1:
        cut_off = np.flatnonzero(part == np.bincount(part).argmin())
        raise ModelError(
            f"The graph is not connected: no edge joins {braces(labels[i] for i in cut_off)} to the rest. "
            "Add an edge, or make each part a model of its own."
        )


def joint_law(arrivals: Any, demand: Side, supply: Side) -> Array:
    if not isinstance(arrivals, Mapping):
        raise ModelError("arrivals must map (demand class, supply class) pairs to their rates.")
    joint = np.zeros((len(demand.names), len(supply.names)))
    for pair, rate in arrivals.items():
        cell = _pair(pair, "arrival pair", demand, supply)
        joint[cell] = _number(rate, f"rate of the arrival pair {pair[0]}-{pair[1]}", zero_allowed=True)
    for side, arriving in ((demand, joint.any(axis=1)), (supply, joint.any(axis=0))):
        if not arriving.all():
            name = side.names[arriving.argmin()]
            raise ModelError(f"The {side.kind} class {name!r} never arrives. Give it a rate, or remove it.")
    return _normalised(joint)
