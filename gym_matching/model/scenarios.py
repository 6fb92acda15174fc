"""The named scenarios."""

import re
import tomllib
from collections.abc import Callable, Sequence
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any

from gym_matching.errors import ModelError, suggest
from gym_matching.model.base import AnyModel
from gym_matching.model.market import FIELDS, Market
from gym_matching.model.model import Model


def _numbered(name: str, edges: str, rates: Sequence[Sequence[float]], costs: Sequence[Sequence[float]]) -> Model:
    """A model whose classes are d1, d2, ... and s1, s2, ..."""

    def named(prefix: str, values: Sequence[float]) -> dict[str, float]:
        return {f"{prefix}{number}": value for number, value in enumerate(values, 1)}

    pairs = [edge.split("-") for edge in edges.split()]
    return Model(
        pairs,
        named("d", costs[0]),
        named("s", costs[1]),
        named("d", rates[0]),
        named("s", rates[1]),
        name=name,
    )


def _nn(name: str, delta: float) -> Model:
    rates = (1 / 2, 1 / 3, 1 / 6), (1 / 6 + delta, 1 / 2 - delta / 2, 1 / 3 - delta / 2)
    return _numbered(name, "d1-s3 d1-s2 d2-s2 d2-s1 d3-s1", rates, ((1, 2, 3), (3, 2, 1)))


def _blood() -> Model:
    """Red-cell compatibility. Donor shares are NHS Blood and Transplant's; patient shares are illustrative."""
    groups = "O+", "A+", "B+", "AB+", "O-", "A-", "B-", "AB-"
    antigens = {group: set(group) - set("O-") for group in groups}
    edges = [(patient, donor) for patient in groups for donor in groups if antigens[donor] <= antigens[patient]]
    costs = dict.fromkeys(groups, 1)
    patients = dict(zip(groups, (37, 35, 8, 3, 7, 7, 2, 1), strict=True))
    donors = dict(zip(groups, (35, 30, 8, 2, 13, 8, 2, 1), strict=True))
    return Model(edges, costs, costs, patients, donors, name="Blood")


def _market(name: str, edges: dict[str, float], *figures: Sequence[float]) -> Market:
    """A market on d1, d2, s1 and s2. The figures are their rates, costs, patience and losses."""
    rows = [dict(zip(FIELDS, row, strict=False)) for row in zip(*figures, strict=True)]
    rewards = {(edge[:2], edge[3:]): reward for edge, reward in edges.items()}
    return Market(rewards, {"d1": rows[0], "d2": rows[1]}, {"s1": rows[2], "s2": rows[3]}, name=name)


def _town(name: str) -> Market:
    """From its market file, which is too long to stand here."""
    file = tomllib.loads((Path(__file__).with_name("markets") / f"{name}.toml").read_text("utf-8"))
    demand, supply = ({row.pop("name"): row for row in file[side]} for side in ("demand", "supply"))
    rewards = {(rider, car): reward for rider, car, reward in file["edges"]}
    return Market(rewards, demand, supply, period=file.get("period"), name=name, unit=file["unit"])


_BUILDERS: dict[str, Callable[[], AnyModel]] = {
    # The smallest network with something to decide. Its optimum equals `lower_bound`.
    "N": lambda: _numbered("N", "d1-s1 d1-s2 d2-s2", ((0.55, 0.45), (0.5, 0.5)), ((1, 3), (3, 1))),
    # The paper's experiment, in heavy traffic.
    "NN": lambda: _nn("NN", 0.007),
    # The same graph far from heavy traffic, where h-MWT has no guarantee.
    "NNLight": lambda: _nn("NNLight", 1 / 12),
    # Two equal bottlenecks, against assumption (A1).
    "W": lambda: _numbered("W", "d1-s1 d2-s1 d2-s2 d3-s2", ((0.43, 0.14, 0.43), (0.5, 0.5)), ((4, 1, 4), (1, 1))),
    # A graph with cycles and 21,444 actions, too large to solve exactly.
    "Blood": _blood,
}
SCENARIOS = tuple(_BUILDERS)
_BUILDERS |= {
    # It pays to wait for the near driver.
    "Rides": lambda: _market(
        "Rides",
        {"d1-s1": 5, "d1-s2": 1, "d2-s1": 1, "d2-s2": 5},
        (6, 4, 4, 5),
        (0.5, 0.5, 0.2, 0.2),
        (1, 1, 2, 2),
        (1, 1, 0, 0),
    ),
    # It pays to keep s2 for the urgent class.
    "Flexible": lambda: _market(
        "Flexible", {"d1-s1": 1, "d1-s2": 1, "d2-s2": 1}, (5, 3, 3, 4), (0.1, 1, 0.2, 0.2), (2, 0.5, 2, 2), (0, 6, 0, 0)
    ),
    # Riders and cars in 5 × 5 zones, too large to solve.
    "City": lambda: _town("City"),
    # 4 × 4 zones, with a morning and an evening rush.
    "Tide": lambda: _town("Tide"),
}
NAMES = tuple(_BUILDERS)
"""The scenarios that are a `Model`, and then the markets."""


@cache
def _standard(name: str) -> AnyModel:
    return _BUILDERS[name]()


def known_name(text: str) -> str | None:
    """The scenario that a name in any case, or an environment's id, stands for."""
    name = re.sub(r"^(?:gym_matching:)?bipartitematching-(\w+?)(?:-v0)?$", r"\1", str(text).casefold())
    return {each.casefold(): each for each in NAMES}.get(name)


def scenario(name: str, delta: float | None = None) -> Any:
    """The `Model` N, NN, NNLight, W or Blood, or the `Market` Rides, Flexible, City or Tide, by name or by id.

    For NN, `delta` sets δ, the margin of the set {d3}.
    """
    known = known_name(name)
    if known is None:
        raise ModelError(f"Unknown scenario {name!r}. {suggest(name, NAMES)}")
    if delta is None:
        return _standard(known)
    if known != "NN":
        raise ModelError(f"Only the scenario NN takes delta, and {known} does not. Leave delta out.")
    if not isinstance(delta, Real) or not 0 < float(delta) < 1 / 3:
        raise ModelError(f"NN meets NCond only for delta above 0 and below 1/3, not {delta!r}.")
    return _nn("NN", float(delta))


def scenario_name(model: AnyModel) -> str | None:
    """The name of the scenario that equals `model`, if one does."""
    return next((name for name in NAMES if _standard(name) == model), None)
