"""What the user tells `fit_market` besides the log."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from gym_matching.arguments import one_of
from gym_matching.logs.sources import CoordinateSource, EdgeSource
from gym_matching.model.market import Market

CLASS_PARAMETERS = "patience", "shape", "cost", "loss"

SideParameters: TypeAlias = Mapping[str, float | None]
"""Values of `CLASS_PARAMETERS` for every class of a side. None sets nothing."""

ParametersByClass: TypeAlias = dict[str, dict[str, float | list[float]]]
"""The parameters of each class by its name, as `Market` takes them."""


class FitSettings(NamedTuple):
    """The arguments of `fit_market`, which describes them."""

    like: Market | None = None
    period: str | float | None = None
    edges: EdgeSource | None = None
    coordinates: CoordinateSource | None = None
    radius: float | None = None
    reward: float | None = None
    distance_cost: float | None = None
    demand: SideParameters | None = None
    supply: SideParameters | None = None
    classes: SideParameters | None = None

    def parameters_of(self, side: str) -> dict[str, float]:
        """What is set for the classes of "demand", of "supply", or of a "market" without sides."""
        own = {"demand": self.demand, "supply": self.supply}.get(side)
        return checked_parameters(self.classes, "classes") | checked_parameters(own, side)


def checked_parameters(given: SideParameters | None, side: str) -> dict[str, float]:
    if not given:
        return {}
    if not isinstance(given, Mapping):
        raise ValueError(
            f"{side} sets parameters for the whole side, as in {{'patience': 0.5, 'loss': 1}}, not {given!r}."
        )
    parameters = {
        one_of(name, f"parameter of the {side}", CLASS_PARAMETERS): value
        for name, value in given.items()
        if value is not None
    }
    if "patience" in parameters:  # It is exponential, unless its shape is set too.
        return {"shape": 1.0} | parameters
    return parameters


def rounded(value: float) -> float:
    """To six significant digits, which keeps a market file readable."""
    return float(f"{value:.6g}")
