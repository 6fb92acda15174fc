"""Checks on what a user passes to `Model` and `Market`, and the limits on their size."""

import math
import re
from collections.abc import Mapping, Sequence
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
DEFAULT_MATCHES = 4
"""The paper's limit on the matches in one slot."""
MAX_EDGE_SIZE = 4
"""The most items in one match of a market with no sides."""
ROUNDED_TOTAL = 0.015
"""How far a total may be from 1 through rounding alone, as a total of whole percentages is."""
_SUM_ROUNDING = 1e-13  # A sum this close to 1 differs from it by floating-point error alone.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")  # Control characters and lone surrogates.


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


def match_limit(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= MAX_MATCHES:
        raise ModelError(
            f"max_matches must be a whole number from 1 to {MAX_MATCHES}, not {value!r}. The paper uses 4."
        )
    return int(value)


def _as_float(value: object) -> float:
    """NaN for anything that is not a number, as a boolean is not."""
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.inf


def finite_number(value: object, what: str, zero_allowed: bool = False) -> float:
    """`value` as a positive float. `what` names it in the error, as in "cost of demand class 'a'"."""
    number = _as_float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero_allowed):
        shown = value if isinstance(value, Real | Decimal) else repr(value)
        need = "zero or more" if zero_allowed else "above zero"
        raise ModelError(f"The {what} is {shown}. Give a finite number, {need}.")
    return number


def signed_number(value: object, what: str) -> float:
    """`value` as a finite float of either sign. An array of no dimensions counts as its one number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        number = _as_float(value.item())
    elif value is False:
        number = 0.0
    else:
        number = _as_float(value)
    if not math.isfinite(number):
        raise ModelError(f"The {what} is {value!r}. Give a finite number.")
    return number


def normalised(weights: Array) -> Array:
    """The weights scaled to sum to 1. Those that already do are unchanged, so a saved model reads back exactly."""
    if weights.max() <= 1 and abs(weights.sum() - 1) < _SUM_ROUNDING:
        return weights
    scaled = weights / weights.max()
    return scaled / scaled.sum()


class Side:
    """The classes of one side, in the order of their costs."""

    def __init__(self, kind: str, costs: object) -> None:
        if not isinstance(costs, Mapping) or not costs:
            raise ModelError(f"{kind}_costs must map each class to its cost, such as {{'{kind[0]}1': 1}}.")
        for name in costs:
            if not isinstance(name, str) or not name.strip() or _CONTROL.search(name):
                raise ModelError(f"The {kind} class name {name!r} must be printable text, and not blank.")
        self.kind = kind
        self.names: tuple[str, ...] = tuple(map(str, costs))
        self.costs = [finite_number(cost, f"cost of {kind} class {name!r}") for name, cost in costs.items()]
        self._index = {name: index for index, name in enumerate(self.names)}

    def find(self, name: object, where: str) -> int:
        """The position of a class on this side. `where` names the argument that mentions it, for the error."""
        if not isinstance(name, str) or name not in self._index:
            raise ModelError(f"{where} names an unknown {self.kind} class {name!r}. {suggest(name, self.names)}")
        return self._index[name]

    def rates(self, given: object) -> Array:
        """The rates as they were given, in class order."""
        if not isinstance(given, Mapping):
            raise ModelError(f"{self.kind}_rates must map each class to its rate. Or give arrivals instead.")
        for name in given:
            self.find(name, f"{self.kind}_rates")
        for name in self.names:
            if name not in given:
                raise ModelError(f"The {self.kind} class {name!r} has no rate. Add it to {self.kind}_rates.")
        return np.array([finite_number(given[name], f"rate of {self.kind} class {name!r}") for name in self.names])


def _pair(pair: object, what: str, demand: Side, supply: Side) -> tuple[int, int]:
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise ModelError(f"The {what} {pair!r} must be a pair: (demand class, supply class).")
    demand_name, supply_name = pair
    where = f"The {what} ({demand_name}, {supply_name}), read as (demand, supply),"
    return demand.find(demand_name, where), supply.find(supply_name, where)


def _pair_label(pair: tuple[int, int], demand: Side, supply: Side) -> str:
    d, s = pair
    return f"{demand.names[d]}-{supply.names[s]}"


def edge_ends(edges: Sequence[object], demand: Side, supply: Side) -> Array:
    """Each edge's two positions in a state vector."""
    seen: dict[tuple[int, int], None] = {}
    for edge in edges:
        pair = _pair(edge, "edge", demand, supply)
        if pair in seen:
            raise ModelError(f"The edge {_pair_label(pair, demand, supply)} is repeated. List it once.")
        seen[pair] = None
    ends = np.array(list(seen), dtype=np.int64).reshape(-1, 2)
    ends[:, 1] += len(demand.names)
    return ends


def any_edges(edges: Sequence[object], names: tuple[str, ...]) -> tuple[tuple[str, ...], ...]:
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
        members = tuple(map(str, edge))
        key = tuple(sorted(members))
        if key in seen:
            raise ModelError(f"The edge {members} is repeated, as {seen[key]}. List it once.")
        seen[key] = members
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


def joint_rates(arrivals: object, demand: Side, supply: Side) -> Array:
    """The rates of the arrival pairs as they were given, as a (demand, supply) array."""
    if not isinstance(arrivals, Mapping):
        raise ModelError("arrivals must map (demand class, supply class) pairs to their rates.")
    joint = np.zeros((len(demand.names), len(supply.names)))
    for pair, rate in arrivals.items():
        cell = _pair(pair, "arrival pair", demand, supply)
        label = _pair_label(cell, demand, supply)
        joint[cell] = finite_number(rate, f"rate of the arrival pair {label}", zero_allowed=True)
    for side, arriving in ((demand, joint.any(axis=1)), (supply, joint.any(axis=0))):
        if not arriving.all():
            name = side.names[arriving.argmin()]
            raise ModelError(f"The {side.kind} class {name!r} never arrives. Give it a rate, or remove it.")
    return joint


def warn_about_totals(name: str, groups: Mapping[str, Mapping[Any, float]]) -> None:
    """Warn where normalising each group of rates changes what the user's numbers seem to say."""
    totals = {}
    written_as_shares = False
    for kind, rates in groups.items():
        total = sum(map(float, rates.values()))
        totals[kind] = total
        written = [rate.text for rate in rates.values() if isinstance(rate, Share)]
        if abs(total - 1) > ROUNDED_TOTAL and any("%" in text for text in written):
            largest = max(rates, key=lambda key: float(rates[key]))
            warn(
                f"The {kind} shares of {name} total {100 * total:g}%, not 100%, and were normalised: the largest, "
                f"{100 * float(rates[largest]):g}% for {largest!r}, became {float(rates[largest]) / total:.1%}. "
                "Correct them, if that is not what you meant."
            )
            written_as_shares = True
        elif written and abs(total - 1) <= ROUNDED_TOTAL:
            written_as_shares = True
    if not written_as_shares and max(totals.values()) > (1 + ROUNDED_TOTAL) * min(totals.values()):
        warn(
            f"The demand rates of {name} total {totals['demand']:,g} and the supply rates total {totals['supply']:,g}. "
            "One item of each side arrives in every slot, so each side was normalised to 1 and that imbalance is "
            "lost. If this is what you meant, give both sides the same total. For sides that do not balance, use "
            "a market: gm.Market, or version = 2 in a file."
        )
