"""Converting between a model and its document, which is the content of its file as plain data."""

from collections.abc import Mapping
from functools import singledispatch
from typing import Any

from gym_matching.errors import ModelError
from gym_matching.files import market_document as markets
from gym_matching.files.parsing import clean, entries, name_of, number_of, pair_rows, table_of
from gym_matching.model import AnyModel, Market, Model
from gym_matching.model.checks import DEFAULT_MATCHES, ROUNDED_TOTAL, Share, check_size, finite_number

FORMAT_VERSION = 1


def _integer(value: object, where: str) -> Any:
    number = number_of(value, where)
    return int(number) if isinstance(number, float) and number.is_integer() else number


def _rates(written: Mapping[str, object], where: str) -> dict[str, float]:
    """The rates as numbers. Shares such as "25%" may be mixed with plain numbers only if together they make 1."""
    rates = {key: number_of(value, f"rate of {key!r} in {where!r}") for key, value in written.items()}
    shares = [key for key, rate in rates.items() if isinstance(rate, Share)]
    others = [key for key in rates.keys() - shares if isinstance(rates[key], int | float) and rates[key]]
    if shares and others and abs(sum(rates[key] for key in shares + others) - 1) > ROUNDED_TOTAL:
        raise ModelError(
            f"The rates in {where!r} are ambiguous: {shares[0]!r} has the share {written[shares[0]]!r}, others "
            "are plain numbers, and together they do not make 1. Write all as counts, or all as shares."
        )
    return rates


def _side(top: Mapping[str, object], side: str) -> tuple[dict[str, float], dict[str, float] | None]:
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


def _arrivals(top: Mapping[str, object]) -> dict[tuple[str, str], float]:
    """A pair that is listed more than once has the sum of its rates."""
    rows = pair_rows(top, "arrivals", ("demand", "supply", "rate"))
    written = {f"{demand}-{supply} (entry {number})": rate for number, (demand, supply, rate) in enumerate(rows, 1)}
    arrivals: dict[tuple[str, str], float] = {}
    for (demand, supply, _), (label, rate) in zip(rows, _rates(written, "arrivals").items(), strict=True):
        checked = finite_number(rate, f"rate of the arrival pair {label}", zero_allowed=True)
        total = arrivals.get((demand, supply), 0) + checked
        arrivals[demand, supply] = Share(total, rate.text) if isinstance(rate, Share) else total
    return arrivals


def _describes_a_market(document: object) -> bool:
    """Whether the version is a market's. Raises if this release cannot read that version."""
    if not isinstance(document, dict):
        return False
    for key, value in document.items():
        if clean(key).casefold() != "version":
            continue
        if value is True or _integer(value, key) not in (FORMAT_VERSION, *markets.VERSIONS):
            raise ModelError(
                f"The format version is {value!r}, and this release reads version {FORMAT_VERSION} for a model and "
                f"up to {markets.VERSIONS[-1]} for a market. Upgrade gym-matching, or correct 'version'."
            )
        if _integer(value, key) in markets.VERSIONS:
            return True
    return False


def from_document(document: object, name: str = "model") -> Model | Market:
    """The model or market that a document describes. `name` is used if the document gives none."""
    # The version is checked first, because a later format may have keys that this one lacks.
    if _describes_a_market(document):
        return markets.market_from(document, name)
    top = table_of(document, "the file", ("version", "demand", "supply", "edges"), ("name", "max_matches", "arrivals"))
    check_size(len(entries(top, "demand")) + len(entries(top, "supply")), len(entries(top, "edges")))
    demand_costs, demand_rates = _side(top, "demand")
    supply_costs, supply_rates = _side(top, "supply")
    return Model(
        pair_rows(top, "edges", ("demand", "supply")),
        demand_costs,
        supply_costs,
        demand_rates,
        supply_rates,
        arrivals=_arrivals(top) if "arrivals" in top else None,
        max_matches=_integer(top.get("max_matches", DEFAULT_MATCHES), "value of 'max_matches'"),
        name=name_of(top.get("name", name), "the file"),
    )


def to_document(model: AnyModel) -> dict[str, Any]:
    """The document from which `from_document` builds an equal model or market."""
    for name in model.classes:
        if name != clean(name):
            raise ModelError(f"The class name {name!r} would be read back as {clean(name)!r}. Rename it.")
    return _document_of(model)


@singledispatch
def _document_of(model: AnyModel) -> dict[str, object]:
    raise TypeError(f"Expected a Model or a Market, not {model!r}.")


_document_of.register(Market, markets.market_document)


@_document_of.register
def _model_document(model: Model) -> dict[str, object]:
    classes = []
    for name, cost, rate in zip(model.classes, model.costs.tolist(), model.rates.tolist(), strict=True):
        entry = {"name": name, "cost": cost}
        if model.independent:
            entry["rate"] = rate
        classes.append(entry)
    document = {
        "version": FORMAT_VERSION,
        "name": model.name,
        "max_matches": model.max_matches,
        "demand": classes[: len(model.demand)],
        "supply": classes[len(model.demand) :],
        "edges": [list(edge) for edge in model.edges],
    }
    if not model.independent:
        arrivals = model.dynamics
        pairs = zip(arrivals.demand, arrivals.supply, arrivals.probabilities.tolist(), strict=True)
        document["arrivals"] = [[model.classes[d], model.classes[s], p] for d, s, p in pairs]
    return document
