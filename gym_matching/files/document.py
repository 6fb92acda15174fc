"""The content of a model file, as plain data. docs/model-files.md describes the format."""

import re
import unicodedata
from fractions import Fraction
from typing import Any

from gym_matching.errors import ModelError, suggest
from gym_matching.model.checks import ROUNDED_TOTAL, Share, check_size, finite_number
from gym_matching.model.model import Model

FORMAT_VERSION = 1
_DECIMAL = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?"
_NUMBER = re.compile(rf"({_DECIMAL})\s*(?:(%)|/\s*({_DECIMAL}))?")


def _clean(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip()


def _table(value: Any, where: str, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> dict[str, Any]:
    """A table with its keys in their standard spelling. Case, spaces and hyphens do not matter."""
    if not isinstance(value, dict):
        raise ModelError(f"Expected {where} to be a table with the keys {', '.join(required)}.")
    table = {}
    for written, item in value.items():
        key = re.sub(r"[\s_-]+", "_", _clean(written).casefold()).replace("maxmatches", "max_matches")
        if key not in required + optional:
            raise ModelError(f"Unknown key {written!r} in {where}. {suggest(key, required + optional)}")
        if key in table:
            raise ModelError(f"The key {key!r} is repeated in {where}, once as {written!r}. Keep one.")
        table[key] = item
    for key in required:
        if key not in table:
            example = f", as in version = {FORMAT_VERSION}" if key == "version" else ""
            raise ModelError(f"The key {key!r} is missing from {where}. Add it{example}.")
    return table


def _rows(top: dict[str, Any], key: str) -> list[Any]:
    if not isinstance(top[key], list) or not top[key]:
        raise ModelError(f"{key!r} must be a list with at least one entry. `describe N --export n.toml` shows one.")
    return list(top[key])


def _name(value: Any, where: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ModelError(f"The name {value!r} in {where} must be text. Put it in quotes.")
    return _clean(str(value))


def _number(value: Any, where: str) -> Any:
    """The number that text such as "0.5", "50%" or "1/2" stands for. `Model` checks the range."""
    if not isinstance(value, str):
        return value
    parts = _NUMBER.fullmatch(_clean(value))
    try:
        if parts:
            number = float(Fraction(parts[1]) / (100 if parts[2] else Fraction(parts[3] or 1)))
            return Share(number, value) if parts[2] or parts[3] else number
    except (ArithmeticError, ValueError):
        pass
    remedy = "A comma is ambiguous: write 0.5 or 1234." if "," in value else 'Write 0.5, "50%" or "1/2".'
    raise ModelError(f"The {where} is {value!r}, which is not a number. {remedy}")


def _integer(value: Any, where: str) -> Any:
    number = _number(value, where)
    return int(number) if isinstance(number, float) and number.is_integer() else number


def _rates(written: dict[Any, Any], where: str) -> dict[Any, Any]:
    rates = {key: _number(value, f"rate of {key!r} in {where!r}") for key, value in written.items()}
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
    joint, costs, rates = "arrivals" in top, {}, {}
    for number, entry in enumerate(_rows(top, side), 1):
        where = f"{side} entry {number}"
        row = _table(entry, where, ("name", "cost"), ("rate",))
        name = _name(row["name"], where)
        if name in costs:
            raise ModelError(f"The {side} class {name!r} is repeated. Rename or remove one.")
        if joint == ("rate" in row):
            raise ModelError(
                f"The {side} class {name!r} has {'a' if joint else 'no'} 'rate'. "
                "Give either a rate for every class, or the list 'arrivals'."
            )
        costs[name], rates[name] = _number(row["cost"], f"cost of {side} class {name!r}"), row.get("rate")
    return costs, None if joint else _rates(rates, side)


def _pair_rows(top: dict[str, Any], key: str, columns: tuple[str, ...]) -> list[list[Any]]:
    """Rows that begin with a demand and a supply name, each written as a list or as a table."""
    rows = []
    for number, entry in enumerate(_rows(top, key), 1):
        where = f"{key} entry {number}"
        if isinstance(entry, dict):
            table = _table(entry, where, columns)
            entry = [table[column] for column in columns]
        if not isinstance(entry, list) or len(entry) != len(columns):
            raise ModelError(f"Expected {where} to be a list [{', '.join(columns)}], not {entry!r}.")
        rows.append([_name(entry[0], where), _name(entry[1], where), *entry[2:]])
    return rows


def _arrivals(top: dict[str, Any]) -> dict[tuple[str, str], Any]:
    """A pair that is listed more than once has the sum of its rates."""
    rows = _pair_rows(top, "arrivals", ("demand", "supply", "rate"))
    written = {f"{demand}-{supply} (entry {number})": rate for number, (demand, supply, rate) in enumerate(rows, 1)}
    law: dict[tuple[str, str], Any] = {}
    for (demand, supply, _), (label, rate) in zip(rows, _rates(written, "arrivals").items(), strict=True):
        total = law.get((demand, supply), 0) + finite_number(rate, f"rate of the arrival pair {label}", True)
        law[demand, supply] = Share(total, rate.text) if isinstance(rate, Share) else total
    return law


def from_document(document: Any, name: str = "model") -> Model:
    # The version comes first, because a later format may have keys that this one lacks.
    for key, value in document.items() if isinstance(document, dict) else ():
        if _clean(key).casefold() == "version" and (value is True or _integer(value, key) != FORMAT_VERSION):
            raise ModelError(
                f"The format version is {value!r}, and this release reads version {FORMAT_VERSION}. "
                "Upgrade gym-matching, or correct 'version'."
            )
    top = _table(document, "the file", ("version", "demand", "supply", "edges"), ("name", "max_matches", "arrivals"))
    check_size(len(_rows(top, "demand")) + len(_rows(top, "supply")), len(_rows(top, "edges")))
    (demand_costs, demand_rates), (supply_costs, supply_rates) = _side(top, "demand"), _side(top, "supply")
    return Model(
        _pair_rows(top, "edges", ("demand", "supply")),
        demand_costs,
        supply_costs,
        demand_rates,
        supply_rates,
        arrivals=_arrivals(top) if "arrivals" in top else None,
        max_matches=_integer(top.get("max_matches", 4), "value of 'max_matches'"),
        name=_name(top.get("name", name), "the file"),
    )


def to_document(model: Model) -> dict[str, Any]:
    classes = []
    for name, cost, rate in zip(model.classes, model.costs.tolist(), model.rates.tolist(), strict=True):
        if name != _clean(name):
            raise ModelError(f"The class name {name!r} would be read back as {_clean(name)!r}. Rename it.")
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
