"""The named scenarios."""

import itertools
import re
import tomllib
from collections.abc import Callable, Sequence
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Literal, overload

from gym_matching.errors import ModelError, suggest
from gym_matching.model.base import AnyModel
from gym_matching.model.market import Market
from gym_matching.model.model import Model


def _numbered(
    name: str,
    edges: str,
    *,
    demand_rates: Sequence[float],
    supply_rates: Sequence[float],
    demand_costs: Sequence[float],
    supply_costs: Sequence[float],
) -> Model:
    """A model whose classes are d1, d2, ... and s1, s2, ..."""

    def named(prefix: str, values: Sequence[float]) -> dict[str, float]:
        return {f"{prefix}{number}": value for number, value in enumerate(values, 1)}

    return Model(
        [edge.split("-") for edge in edges.split()],
        named("d", demand_costs),
        named("s", supply_costs),
        named("d", demand_rates),
        named("s", supply_rates),
        name=name,
    )


def _n() -> Model:
    """The smallest network with something to decide. Its optimum equals `lower_bound`."""
    return _numbered(
        "N",
        "d1-s1 d1-s2 d2-s2",
        demand_rates=(0.55, 0.45),
        supply_rates=(0.5, 0.5),
        demand_costs=(1, 3),
        supply_costs=(3, 1),
    )


def _w() -> Model:
    """Two equal bottlenecks, which breaks the paper's assumption (A1)."""
    return _numbered(
        "W",
        "d1-s1 d2-s1 d2-s2 d3-s2",
        demand_rates=(0.43, 0.14, 0.43),
        supply_rates=(0.5, 0.5),
        demand_costs=(4, 1, 4),
        supply_costs=(1, 1),
    )


def _nn(name: str, delta: float) -> Model:
    """The paper's network, in which the supply of d3 arrives faster than d3 by `delta`."""
    return _numbered(
        name,
        "d1-s3 d1-s2 d2-s2 d2-s1 d3-s1",
        demand_rates=(1 / 2, 1 / 3, 1 / 6),
        supply_rates=(1 / 6 + delta, 1 / 2 - delta / 2, 1 / 3 - delta / 2),
        demand_costs=(1, 2, 3),
        supply_costs=(3, 2, 1),
    )


def _blood() -> Model:
    """Red-cell compatibility. Donor shares are NHS Blood and Transplant's; patient shares are illustrative."""
    groups = "O+", "A+", "B+", "AB+", "O-", "A-", "B-", "AB-"
    antigens = {group: set(group) - set("O-") for group in groups}
    edges = [(patient, donor) for patient in groups for donor in groups if antigens[donor] <= antigens[patient]]
    costs = dict.fromkeys(groups, 1)
    patients = dict(zip(groups, (37, 35, 8, 3, 7, 7, 2, 1), strict=True))
    donors = dict(zip(groups, (35, 30, 8, 2, 13, 8, 2, 1), strict=True))
    return Model(edges, costs, costs, patients, donors, name="Blood")


def _rides() -> Market:
    """Two places, where it pays to wait for the nearby driver."""
    rewards = {("d1", "s1"): 5, ("d1", "s2"): 1, ("d2", "s1"): 1, ("d2", "s2"): 5}
    demand = {
        "d1": {"rate": 6, "cost": 0.5, "patience": 1, "loss": 1},
        "d2": {"rate": 4, "cost": 0.5, "patience": 1, "loss": 1},
    }
    supply = {
        "s1": {"rate": 4, "cost": 0.2, "patience": 2},
        "s2": {"rate": 5, "cost": 0.2, "patience": 2},
    }
    return Market(rewards, demand, supply, name="Rides")


def _flexible() -> Market:
    """It pays to keep the flexible supply s2 for the urgent class d2."""
    rewards = {("d1", "s1"): 1, ("d1", "s2"): 1, ("d2", "s2"): 1}
    demand = {
        "d1": {"rate": 5, "cost": 0.1, "patience": 2},
        "d2": {"rate": 3, "cost": 1, "patience": 0.5, "loss": 6},
    }
    supply = {
        "s1": {"rate": 3, "cost": 0.2, "patience": 2},
        "s2": {"rate": 4, "cost": 0.2, "patience": 2},
    }
    return Market(rewards, demand, supply, name="Flexible")


def _diamond() -> Market:
    """Four classes with no sides that never abandon. The best matches require waiting."""
    rewards = {("a", "b"): 1, ("a", "c"): 2.9, ("b", "c"): 1, ("b", "d"): -1, ("c", "d"): 1}
    classes = {name: {"rate": rate, "cost": 0.25} for name, rate in zip("abcd", (2, 3, 3, 2), strict=True)}
    return Market(rewards, classes=classes, name="Diamond")


def _pool() -> Market:
    """Shared rides: a car takes one rider or two."""
    riders = {("north",): 3, ("south",): 3, ("north", "north"): 7, ("south", "south"): 7, ("north", "south"): 4}
    classes = {
        "car": {"rate": 3, "cost": 0.1, "patience": 2},
        "north": {"rate": 3, "cost": 0.5, "patience": 1, "loss": 1},
        "south": {"rate": 2, "cost": 0.5, "patience": 1, "loss": 1},
    }
    return Market({("car", *party): fare for party, fare in riders.items()}, classes=classes, name="Pool")


def _exchange() -> Market:
    """Kidney exchange among pairs, each named for its patient's blood group and then its donor's. Not clinical."""
    # The shares are those of Saidman and others (2006), as John Dickerson's generator of their pools gives them. A pair
    # joins if its groups are incompatible, or if its crossmatch is positive. The total rate and patience are made up.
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


def _from_file(name: str) -> Market:
    """A scenario that is too long to write here, from its file in `markets/`."""
    path = Path(__file__).with_name("markets") / f"{name}.toml"
    file = tomllib.loads(path.read_text("utf-8"))
    demand = {row.pop("name"): row for row in file["demand"]}
    supply = {row.pop("name"): row for row in file["supply"]}
    rewards = {(rider, car): reward for rider, car, reward in file["edges"]}
    return Market(rewards, demand, supply, period=file.get("period"), name=name, unit=file["unit"])


_MODELS: dict[str, Callable[[], Model]] = {
    "N": _n,
    # The paper's experiment, in heavy traffic.
    "NN": lambda: _nn("NN", 0.007),
    # The same graph far from heavy traffic, where h-MWT has no guarantee.
    "NNLight": lambda: _nn("NNLight", 1 / 12),
    "W": _w,
    # A graph with cycles and 21,444 actions, too large to solve exactly.
    "Blood": _blood,
}
_MARKETS: dict[str, Callable[[], Market]] = {
    "Rides": _rides,
    "Flexible": _flexible,
    # Riders and cars in 5 × 5 zones, too large to solve exactly.
    "City": lambda: _from_file("City"),
    # 4 × 4 zones, with a morning and an evening rush.
    "Tide": lambda: _from_file("Tide"),
    "Diamond": _diamond,
    "Pool": _pool,
    "Exchange": _exchange,
}
SCENARIOS = tuple(_MODELS)
"""The names of the scenarios that are a `Model`."""
NAMES = (*_MODELS, *_MARKETS)
"""The names of all scenarios: the models, and then the markets."""
_ENVIRONMENT_ID = re.compile(r"^(?:gym_matching:)?(?:bipartite|dynamic)matching-(\w+?)(?:-v0)?$")


@cache
def _standard(name: str) -> Model | Market:
    return _MODELS[name]() if name in _MODELS else _MARKETS[name]()


def known_name(text: str) -> str | None:
    """The scenario that a name in any case, or an environment's id, stands for."""
    name = _ENVIRONMENT_ID.sub(r"\1", str(text).casefold())
    return {each.casefold(): each for each in NAMES}.get(name)


@overload
def scenario(name: Literal["N", "NN", "NNLight", "W", "Blood"], delta: float | None = None) -> Model: ...
@overload
def scenario(
    name: Literal["Rides", "Flexible", "City", "Tide", "Diamond", "Pool", "Exchange"], delta: None = None
) -> Market: ...
@overload
def scenario(name: str, delta: float) -> Model: ...
@overload
def scenario(name: str, delta: float | None = None) -> Model | Market: ...
def scenario(name: str, delta: float | None = None) -> Model | Market:
    """One of the built-in models and markets.

    Args:
        name: The scenario's name in upper or lower case, or the id of its environment.
        delta: For NN alone, the stability margin δ: how much faster s1 arrives than d3, which only s1 can serve. It
            lies between 0 and 1/3, and the default is 0.007. A smaller value means heavier traffic.

    Returns:
        A `Model` for N, NN, NNLight, W and Blood. A `Market` for Rides, Flexible, City, Tide, Diamond, Pool and
        Exchange.

    Raises:
        ModelError: If the name is unknown, or `delta` is out of range or given for another scenario.

    Example:
        >>> import gym_matching as gm
        >>> gm.scenario("NN", delta=0.05)
        <Model NN: 3 demand and 3 supply classes, 5 edges>
        >>> gm.scenario("Pool")
        <Market Pool: 3 classes, 5 edges>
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
