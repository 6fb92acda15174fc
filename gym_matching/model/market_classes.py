"""Checking the classes that a user passes to `Market`, and building its graph."""

import math
from collections.abc import Iterable, Mapping, Sequence, Set
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np

from gym_matching.errors import ModelError, suggest
from gym_matching.model import checks
from gym_matching.model.graph import Graph
from gym_matching.model.patience import LEAST_SHAPE

DEFAULTS = {"cost": 0.0, "patience": math.inf, "loss": 0.0, "shape": 1.0}
"""The parameters of a class that may be left out."""
FIELDS = ("rate", *DEFAULTS)
"""All the parameters of a class."""
FIXED = "fixed"
"""The word for a shape of ∞, which is a patience of fixed length."""

ClassTable: TypeAlias = Mapping[str, Mapping[str, object]]
"""Each class's name, with its parameters. A type checker infers `object` for a dict that mixes numbers and lists, and
would not accept a dict held in a variable as a TypedDict, so the values are checked here instead."""


class MarketClass(NamedTuple):
    """The checked parameters of one class."""

    rate: float | list[float]
    cost: float
    patience: float
    loss: float
    shape: float

    @property
    def mean_rate(self) -> float:
        """A constant rate is returned exactly, even if it was written as a list, whose mean could round."""
        varies = np.ptp(self.rate) > 0
        return float(np.mean(self.rate) if varies else np.max(self.rate))


def _rate(given: object, where: str) -> float | list[float]:
    is_scalar_array = getattr(given, "ndim", None) == 0
    if not isinstance(given, Iterable) or isinstance(given, str | bytes | Mapping | Set) or is_scalar_array:
        return checks.finite_number(given, f"rate of {where}", zero_allowed=True)
    return [
        checks.finite_number(rate, f"rate of {where} in part {part}", zero_allowed=True)
        for part, rate in enumerate(given, 1)
    ]


def _patience(given: object, where: str) -> float:
    if isinstance(given, Real) and given == math.inf:
        return math.inf
    return checks.finite_number(given, f"patience of {where}", zero_allowed=True)


def _shape(given: object, where: str) -> float:
    if isinstance(given, str | Real) and given in (FIXED, math.inf):
        return math.inf
    if isinstance(given, bool) or not isinstance(given, Real) or not float(given) >= LEAST_SHAPE:
        raise ModelError(
            f"The shape of {where} is {given!r}. Give a number of at least {LEAST_SHAPE}, where 1 is exponential, "
            f'or "{FIXED}" for a fixed time.'
        )
    return float(given)


def _checked_class(parameters: Mapping[str, object], where: str) -> MarketClass:
    for key in parameters:
        if key not in FIELDS:
            raise ModelError(f"Unknown key {key!r} in the {where}. {suggest(key, FIELDS)}")
    if parameters.get("rate") is None:
        raise ModelError(f"The {where} has no rate. Give its arrivals per unit of time.")
    given = DEFAULTS | {key: value for key, value in parameters.items() if value is not None}
    return MarketClass(
        rate=_rate(given["rate"], where),
        cost=checks.finite_number(given["cost"], f"cost of {where}", zero_allowed=True),
        patience=_patience(given["patience"], where),
        loss=checks.finite_number(given["loss"], f"loss of {where}", zero_allowed=True),
        shape=_shape(given["shape"], where),
    )


def _checked_classes(argument: str, given: ClassTable | None) -> dict[str, MarketClass]:
    if not isinstance(given, Mapping) or not given or not all(isinstance(row, Mapping) for row in given.values()):
        raise ModelError(
            f"{argument} must map each class to its parameters, such as {{'a': {{'rate': 2, 'patience': 1}}}}."
        )
    noun = "class" if argument == "classes" else f"{argument} class"
    checked = {}
    for name, parameters in given.items():
        where = f"{noun} {name!r}"
        checked[where] = _checked_class(parameters, where)
    return checked


def _side(kind: str, names: Iterable[str] | None) -> checks.Side:
    """`Side` checks the names. It also requires positive costs, which a market does not, so each is given as 1."""
    return checks.Side(kind, dict.fromkeys(names or (), 1))


def classes_and_graph(
    edges: Sequence[object], demand: ClassTable | None, supply: ClassTable | None, classes: ClassTable | None
) -> tuple[dict[str, MarketClass], Graph]:
    """The checked classes, keyed by how a message names them ("demand class 'a'"), and the market's graph."""
    if classes is not None:
        if demand is not None or supply is not None:
            raise ModelError("Give either classes, or demand and supply, not both.")
        checked = _checked_classes("classes", classes)
        names = _side("market's", classes).names
        checks.check_size(len(names), len(edges))
        return checked, Graph(names, (), checks.any_edges(edges, names), max_matches=1)
    checked = _checked_classes("demand", demand) | _checked_classes("supply", supply)
    demand_side = _side("demand", demand)
    supply_side = _side("supply", supply)
    names = demand_side.names + supply_side.names
    checks.check_size(len(names), len(edges))
    pairs = tuple((names[d], names[s]) for d, s in checks.edge_ends(edges, demand_side, supply_side))
    return checked, Graph(demand_side.names, supply_side.names, pairs, max_matches=1)
