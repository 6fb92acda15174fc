"""The named scenarios."""

import itertools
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


def _diamond() -> Market:
    rewards = {("a", "b"): 1, ("a", "c"): 2.9, ("b", "c"): 1, ("b", "d"): -1, ("c", "d"): 1}
    classes = {name: {"rate": rate, "cost": 0.25} for name, rate in zip("abcd", (2, 3, 3, 2), strict=True)}
    return Market(rewards, classes=classes, name="Diamond")


def _pool() -> Market:
    riders = {("north",): 3, ("south",): 3, ("north", "north"): 7, ("south", "south"): 7, ("north", "south"): 4}
    classes = {
        "car": {"rate": 3, "cost": 0.1, "patience": 2},
        "north": {"rate": 3, "cost": 0.5, "patience": 1, "loss": 1},
        "south": {"rate": 2, "cost": 0.5, "patience": 1, "loss": 1},
    }
    return Market({("car", *party): fare for party, fare in riders.items()}, classes=classes, name="Pool")


def _exchange() -> Market:
    """Kidney exchange among pairs, each named for its patient's blood group and then its donor's. No clinical model.

    The shares are those of Saidman and others (2006), as John Dickerson's generator of their pools gives them. A pair
    joins if its groups do not fit, or if its crossmatch is positive. The total rate and the patience are made up.
    """
    groups = {"O": 0.4814, "A": 0.3373, "B": 0.1428, "AB": 0.0385}
    positive_crossmatch = 0.7019 * 0.05 + 0.2 * 0.45 + 0.0981 * 0.9

    def gives(donor: str, patient: str) -> bool:
        return set(donor) - {"O"} <= set(patient)

    def closes(cycle: Sequence[tuple[str, str]]) -> bool:
        return all(gives(donor, cycle[k - 1][0]) for k, (_, donor) in enumerate(cycle))

    shares = {
        (patient, donor): groups[patient] * groups[donor] * (positive_crossmatch if gives(donor, patient) else 1)
        for patient, donor in itertools.product(groups, repeat=2)
    }
    cycles = (each for size in (2, 3) for each in itertools.combinations_with_replacement(shares, size))
    transplants = {tuple(map("-".join, each)): len(each) for each in cycles if closes(each) or closes(each[::-1])}
    total = sum(shares.values())
    classes = {"-".join(pair): {"rate": 50 * share / total, "patience": 2} for pair, share in shares.items()}
    return Market(transplants, classes=classes, name="Exchange", unit="year")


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
    # Markets with no sides. Four classes that never leave, where the best matches take patience.
    "Diamond": _diamond,
    # Shared rides: a car takes one rider or two.
    "Pool": _pool,
    "Exchange": _exchange,
}
NAMES = tuple(_BUILDERS)
"""The scenarios that are a `Model`, and then the markets."""


@cache
def _standard(name: str) -> AnyModel:
    return _BUILDERS[name]()


def known_name(text: str) -> str | None:
    """The scenario that a name in any case, or an environment's id, stands for."""
    name = re.sub(r"^(?:gym_matching:)?(?:bipartite|dynamic)matching-(\w+?)(?:-v0)?$", r"\1", str(text).casefold())
    return {each.casefold(): each for each in NAMES}.get(name)


def scenario(name: str, delta: float | None = None) -> Any:
    """A scenario, by its name or its environment's id.

    N, NN, NNLight, W and Blood are each a `Model`. Rides, Flexible, City, Tide, Diamond, Pool and Exchange are markets.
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
