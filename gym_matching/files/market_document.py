"""The content of a market file, which is version 2 or 3 of the model format. docs/markets.md describes it."""

import math
from typing import Any

from gym_matching.errors import ModelError
from gym_matching.files.typed import clean, entries, name_of, number_of, pair_rows, table_of
from gym_matching.model.checks import check_size
from gym_matching.model.market import FIELDS, FIXED, Market

VERSIONS = 2, 3
"""Version 3 adds a period, lists of rates, shapes, markets with no sides and more ways to read a log.
A market is saved in the lowest that can hold it."""
_FIRST_LOG_OPTIONS = "demand", "supply", "day_first", "time_unit", "encoding"
LOG_OPTIONS = (*_FIRST_LOG_OPTIONS, "columns", "sides", "lost", "date_format", "wait_unit", "sheet", "skip_gaps")
_INFINITY = "inf", "infinite", "infinity", "∞"
_ENDLESS = {"patience": ("never", "none", *_INFINITY), "shape": (FIXED, *_INFINITY)}


def typed_figure(key: str, value: Any, where: str) -> Any:
    if isinstance(value, str) and clean(value).casefold() in _ENDLESS.get(key, ()):
        return math.inf
    if key == "rate" and isinstance(value, list):
        return [typed_figure(key, each, where) for each in value]
    if key == "rate" and isinstance(value, str) and "%" in value:
        raise ModelError(
            f"The rate of {where} is {value!r}. A market's rates are arrivals per unit of time, not shares."
        )
    return number_of(value, f"{key} of {where}")


def _side(top: dict[str, Any], side: str) -> dict[str, dict[str, Any]]:
    classes: dict[str, dict[str, Any]] = {}
    kind = "class" if side == "classes" else f"{side} class"
    for number, entry in enumerate(entries(top, side), 1):
        row = table_of(entry, f"{side} entry {number}", ("name", "rate"), tuple(FIELDS)[1:])
        if (name := name_of(row.pop("name"), f"{side} entry {number}")) in classes:
            raise ModelError(f"The {kind} {name!r} is repeated. Rename or remove one.")
        classes[name] = {key: typed_figure(key, value, f"{kind} {name!r}") for key, value in row.items()}
    return classes


def _any_rows(top: dict[str, Any]) -> list[list[Any]]:
    """The classes of each edge, and then its reward. In a list, that is a last entry which is not in quotes."""
    rows = []
    for number, entry in enumerate(entries(top, "edges"), 1):
        where = f"edges entry {number}"
        if isinstance(entry, dict):
            table = table_of(entry, where, ("classes",), ("reward",))
            members = table["classes"]
            reward = table.get("reward", 0)
        elif isinstance(entry, list) and entry and not isinstance(entry[-1], str):
            *members, reward = entry
            if not all(isinstance(name, str) for name in members) or not members:
                raise ModelError(
                    f"In {where}, {entry!r}, put the classes in quotes. A bare number at the end is the reward."
                )
        else:
            members = entry
            reward = 0
        if not isinstance(members, list):
            raise ModelError(f'Expected {where} to be a list such as ["a", "b", 5], not {entry!r}.')
        rows.append([*(name_of(name, where) for name in members), reward])
    return rows


def _version_of(market: Market) -> int:
    options = market.log_options
    lacks_a_class = any(isinstance(each, list | tuple) and len(each) == 1 for each in options.values())
    reads_anew = lacks_a_class or options.keys() - _FIRST_LOG_OPTIONS
    return VERSIONS[bool(market.period or (market.shapes != 1).any() or reads_anew or not market.supply)]


def market_from(document: Any, name: str) -> Market:
    """A file that says version 2 may use what version 3 adds, since people edit their files."""
    sided = not (isinstance(document, dict) and "classes" in {clean(key).casefold() for key in document})
    lists = ("demand", "supply") if sided else ("classes",)
    top = table_of(document, "the file", ("version", *lists, "edges"), ("name", "unit", "period", "log"))
    check_size(sum(len(entries(top, key)) for key in lists), len(entries(top, "edges")))
    edges: dict[tuple[str, ...], Any] = {}
    for *members, reward in pair_rows(top, "edges", ("demand", "supply"), {"reward": 0}) if sided else _any_rows(top):
        if tuple(members) in edges:
            raise ModelError(f"The edge {'-'.join(members)} is repeated. List it once.")
        edges[tuple(members)] = number_of(reward, f"reward of the edge {'-'.join(members)}")
    described: dict[str, Any] = {key: _side(top, key) for key in lists}
    return Market(
        edges,
        **described,
        period=number_of(top.get("period"), "period"),
        name=name_of(top.get("name", name), "the file"),
        unit=name_of(top["unit"], "'unit'") if "unit" in top else None,
        log_options=table_of(top.get("log", {}), "'log'", (), LOG_OPTIONS),
    )


def _entry(name: str, row: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity."""
    if row["patience"] == math.inf:
        del row["patience"]
    if row.get("shape") == math.inf:
        row["shape"] = FIXED
    return {"name": name} | row


def market_document(market: Market) -> dict[str, Any]:
    demand, supply = ([_entry(name, row) for name, row in side.items()] for side in market.described())
    edges = [[*edge, reward] for edge, reward in zip(market.edges, market.rewards.tolist(), strict=True)]
    options = {key: list(value) if isinstance(value, tuple) else value for key, value in market.log_options.items()}
    about = {"version": _version_of(market), "name": market.name}
    about |= {
        key: value for key, value in (("unit", market.unit), ("period", market.period), ("log", options)) if value
    }
    return about | ({"demand": demand, "supply": supply} if supply else {"classes": demand}) | {"edges": edges}
