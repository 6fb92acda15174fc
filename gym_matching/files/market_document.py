"""Converting between a market and its document, in version 2, 3 or 4 of the file format."""

import math
from collections.abc import Mapping
from typing import Any

from gym_matching.errors import ModelError
from gym_matching.files.parsing import clean, entries, name_of, number_of, pair_rows, table_of
from gym_matching.model.checks import check_size
from gym_matching.model.market import ClassParameters, Market
from gym_matching.model.market_classes import DEFAULTS, FIXED

_BASIC_VERSION = 2
_EXTENDED_VERSION = 3
_SELECTING_VERSION = 4
VERSIONS = _BASIC_VERSION, _EXTENDED_VERSION, _SELECTING_VERSION
"""Version 3 adds a period, lists of rates, shapes, markets with no sides and more ways to read a log.
Version 4 adds a log's `missing` and `where`. A market is saved in the lowest that can hold it."""
_BASIC_LOG_OPTIONS = "demand", "supply", "day_first", "time_unit", "encoding"
_EXTENDED_LOG_OPTIONS = "columns", "sides", "lost", "date_format", "wait_unit", "sheet", "skip_gaps"
_SELECTING_LOG_OPTIONS = "missing", "where"
LOG_OPTIONS = _BASIC_LOG_OPTIONS + _EXTENDED_LOG_OPTIONS + _SELECTING_LOG_OPTIONS
_INFINITY = "inf", "infinite", "infinity", "∞"
_WORDS_FOR_INFINITY = {"patience": ("never", "none", *_INFINITY), "shape": (FIXED, *_INFINITY)}


def parse_class_parameter(key: str, value: object, where: str) -> Any:
    """The value of a class parameter as a user wrote it, such as "1/2" or "never". `Market` checks the range."""
    if isinstance(value, str) and clean(value).casefold() in _WORDS_FOR_INFINITY.get(key, ()):
        return math.inf
    if key == "rate" and isinstance(value, list):
        return [parse_class_parameter(key, each, where) for each in value]
    if key == "rate" and isinstance(value, str) and "%" in value:
        raise ModelError(
            f"The rate of {where} is {value!r}. A market's rates are arrivals per unit of time, not shares."
        )
    return number_of(value, f"{key} of {where}")


def _side(top: Mapping[str, object], side: str) -> dict[str, dict[str, object]]:
    classes: dict[str, dict[str, object]] = {}
    kind = "class" if side == "classes" else f"{side} class"
    for number, entry in enumerate(entries(top, side), 1):
        row = table_of(entry, f"{side} entry {number}", ("name", "rate"), tuple(DEFAULTS))
        name = name_of(row.pop("name"), f"{side} entry {number}")
        if name in classes:
            raise ModelError(f"The {kind} {name!r} is repeated. Rename or remove one.")
        classes[name] = {key: parse_class_parameter(key, value, f"{kind} {name!r}") for key, value in row.items()}
    return classes


def _edge_rows_without_sides(top: Mapping[str, object]) -> list[list[Any]]:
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
    """The lowest version that can hold this market, so that older releases can read as many files as possible."""
    options = market.log_options
    if any(key in options for key in _SELECTING_LOG_OPTIONS):
        return _SELECTING_VERSION
    has_single_column = any(isinstance(each, list | tuple) and len(each) == 1 for each in options.values())
    has_extended_option = any(key not in _BASIC_LOG_OPTIONS for key in options)
    has_shapes = (market.shapes != 1).any()
    if market.period or has_shapes or has_single_column or has_extended_option or not market.supply:
        return _EXTENDED_VERSION
    return _BASIC_VERSION


def market_from(document: object, name: str) -> Market:
    """A file that says version 2 may use what later versions add, since people edit their files."""
    sided = not (isinstance(document, dict) and "classes" in {clean(key).casefold() for key in document})
    lists = ("demand", "supply") if sided else ("classes",)
    top = table_of(document, "the file", ("version", *lists, "edges"), ("name", "unit", "period", "log"))
    check_size(sum(len(entries(top, key)) for key in lists), len(entries(top, "edges")))
    edges: dict[tuple[str, ...], float] = {}
    rows = pair_rows(top, "edges", ("demand", "supply"), {"reward": 0}) if sided else _edge_rows_without_sides(top)
    for *members, reward in rows:
        if tuple(members) in edges:
            raise ModelError(f"The edge {'-'.join(members)} is repeated. List it once.")
        edges[tuple(members)] = number_of(reward, f"reward of the edge {'-'.join(members)}")
    described = {key: _side(top, key) for key in lists}
    return Market(
        edges,
        demand=described.get("demand"),
        supply=described.get("supply"),
        classes=described.get("classes"),
        period=number_of(top.get("period"), "period"),
        name=name_of(top.get("name", name), "the file"),
        unit=name_of(top["unit"], "'unit'") if "unit" in top else None,
        log_options=table_of(top.get("log", {}), "'log'", (), LOG_OPTIONS),
    )


def _entry(name: str, parameters: ClassParameters) -> dict[str, object]:
    """One class in a document. JSON has no infinity, so such a value is left out or written as a word."""
    entry: dict[str, object] = {"name": name, **parameters}
    if entry["patience"] == math.inf:
        del entry["patience"]
    if entry.get("shape") == math.inf:
        entry["shape"] = FIXED
    return entry


def market_document(market: Market) -> dict[str, object]:
    """The document from which `market_from` builds an equal market."""
    document: dict[str, object] = {"version": _version_of(market), "name": market.name}
    if market.unit:
        document["unit"] = market.unit
    if market.period:
        document["period"] = market.period
    if market.log_options:
        options = market.log_options.items()
        document["log"] = {key: list(value) if isinstance(value, tuple) else value for key, value in options}
    demand, supply = market.described()
    lists = {"demand": demand, "supply": supply} if supply else {"classes": demand}
    for key, classes in lists.items():
        document[key] = [_entry(name, parameters) for name, parameters in classes.items()]
    document["edges"] = [[*edge, reward] for edge, reward in zip(market.edges, market.rewards.tolist(), strict=True)]
    return document
