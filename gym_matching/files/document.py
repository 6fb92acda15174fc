"""The content of a model file, as plain data. docs/model-files.md describes the format."""

from typing import Any

from gym_matching.errors import ModelError
from gym_matching.files import market_document as markets
from gym_matching.files.typed import clean, entries, name_of, number_of, pair_rows, table_of
from gym_matching.model import AnyModel, Market, Model
from gym_matching.model.checks import ROUNDED_TOTAL, Share, check_size, finite_number

FORMAT_VERSION = 1


def _integer(value: Any, where: str) -> Any:
    number = number_of(value, where)
    return int(number) if isinstance(number, float) and number.is_integer() else number


def _rates(written: dict[Any, Any], where: str) -> dict[Any, Any]:
    rates = {key: number_of(value, f"rate of {key!r} in {where!r}") for key, value in written.items()}
    shares = [key for key, rate in rates.items() if isinstance(rate, Share)]
    others = [key for key in rates.keys() - shares if isinstance(rates[key], int | float) and rates[key]]
    if shares and others and abs(sum(rates[key] for key in shares + others) - 1) > ROUNDED_TOTAL:
        raise ModelError(
            f"The rates in {where!r} are ambiguous: {shares[0]!r} has the share {written[shares[0]]!r}, others "
            "are plain numbers, and together they do not make 1. Write all as counts, or all as shares."
        )
    return rates


def _side(top: dict[str, Any], side: str) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """The costs and the rates of one side."""
    joint = "arrivals" in top
    costs = {}
    rates = {}
    for number, entry in enumerate(entries(top, side), 1):
        where = f"{side} entry {number}"
        if isinstance(entry, dict) and {"patience", "loss"} & {clean(key).casefold() for key in entry}:
            raise ModelError(f"Patience and losses, as in {where}, belong to a market. Write version = 2.")
        row = table_of(entry, where, ("name", "cost"), ("rate",))
        name = name_of(row["name"], where)
        if name in costs:
            raise ModelError(f"The {side} class {name!r} is repeated. Rename or remove one.")
        if joint == ("rate" in row):
            raise ModelError(
                f"The {side} class {name!r} has {'a' if joint else 'no'} 'rate'. "
                "Give either a rate for every class, or the list 'arrivals'."
            )
        costs[name] = number_of(row["cost"], f"cost of {side} class {name!r}")
        rates[name] = row.get("rate")
    return costs, None if joint else _rates(rates, side)


def _arrivals(top: dict[str, Any]) -> dict[tuple[str, str], Any]:
    """A pair that is listed more than once has the sum of its rates."""
    rows = pair_rows(top, "arrivals", ("demand", "supply", "rate"))
    written = {f"{demand}-{supply} (entry {number})": rate for number, (demand, supply, rate) in enumerate(rows, 1)}
    law: dict[tuple[str, str], Any] = {}
    for (demand, supply, _), (label, rate) in zip(rows, _rates(written, "arrivals").items(), strict=True):
        total = law.get((demand, supply), 0) + finite_number(rate, f"rate of the arrival pair {label}", True)
        law[demand, supply] = Share(total, rate.text) if isinstance(rate, Share) else total
    return law


def from_document(document: Any, name: str = "model") -> Any:
    # The version comes first, because a later format may have keys that this one lacks.
    for key, value in document.items() if isinstance(document, dict) else ():
        if clean(key).casefold() != "version":
            continue
        if value is True or _integer(value, key) not in (FORMAT_VERSION, *markets.VERSIONS):
            raise ModelError(
                f"The format version is {value!r}, and this release reads version {FORMAT_VERSION} for a model and "
                f"up to {markets.VERSIONS[-1]} for a market. Upgrade gym-matching, or correct 'version'."
            )
        if _integer(value, key) in markets.VERSIONS:
            return markets.market_from(document, name)
    top = table_of(document, "the file", ("version", "demand", "supply", "edges"), ("name", "max_matches", "arrivals"))
    check_size(len(entries(top, "demand")) + len(entries(top, "supply")), len(entries(top, "edges")))
    (demand_costs, demand_rates) = _side(top, "demand")
    (supply_costs, supply_rates) = _side(top, "supply")
    return Model(
        pair_rows(top, "edges", ("demand", "supply")),
        demand_costs,
        supply_costs,
        demand_rates,
        supply_rates,
        arrivals=_arrivals(top) if "arrivals" in top else None,
        max_matches=_integer(top.get("max_matches", 4), "value of 'max_matches'"),
        name=name_of(top.get("name", name), "the file"),
    )


def to_document(model: AnyModel) -> dict[str, Any]:
    for name in model.classes:
        if name != clean(name):
            raise ModelError(f"The class name {name!r} would be read back as {clean(name)!r}. Rename it.")
    if isinstance(model, Market):
        return markets.market_document(model)
    assert isinstance(model, Model)
    classes = []
    for name, cost, rate in zip(model.classes, model.costs.tolist(), model.rates.tolist(), strict=True):
        classes.append({"name": name, "cost": cost} | ({"rate": rate} if model.independent else {}))
    document = {
        "version": FORMAT_VERSION,
        "name": model.name,
        "max_matches": model.max_matches,
        "demand": classes[: len(model.demand)],
        "supply": classes[len(model.demand) :],
        "edges": [list(edge) for edge in model.edges],
    }
    if not model.independent:
        law = model.dynamics
        pairs = zip(law.demand, law.supply, law.probabilities.tolist(), strict=True)
        document["arrivals"] = [[model.classes[d], model.classes[s], p] for d, s, p in pairs]
    return document
