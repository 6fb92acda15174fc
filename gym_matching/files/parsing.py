"""Parsing keys, names and numbers as people write them by hand in a model file."""

import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from fractions import Fraction
from typing import Any

from gym_matching.errors import ModelError, suggest
from gym_matching.model.checks import Share

_DECIMAL = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?"
_NUMBER = re.compile(rf"(?P<number>{_DECIMAL})\s*(?:(?P<percent>%)|/\s*(?P<denominator>{_DECIMAL}))?")


def clean(text: str) -> str:
    """Text without surrounding spaces, and with its accents in one standard form."""
    return unicodedata.normalize("NFC", text).strip()


def table_of(value: object, where: str, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> dict[str, Any]:
    """A table with its keys in their standard spelling. Case, spaces and hyphens do not matter."""
    if not isinstance(value, dict):
        raise ModelError(f"Expected {where} to be a table with the keys {', '.join(required)}.")
    table = {}
    for written, item in value.items():
        key = re.sub(r"[\s_-]+", "_", clean(written).casefold()).replace("maxmatches", "max_matches")
        if key not in required + optional:
            raise ModelError(f"Unknown key {written!r} in {where}. {suggest(key, required + optional)}")
        if key in table:
            raise ModelError(f"The key {key!r} is repeated in {where}, once as {written!r}. Keep one.")
        table[key] = item
    for key in required:
        if key not in table:
            example = ", as in version = 1" if key == "version" else ""
            raise ModelError(f"The key {key!r} is missing from {where}. Add it{example}.")
    return table


def entries(top: Mapping[str, object], key: str) -> list[object]:
    """The list under `key`, which must not be empty."""
    listed = top[key]
    if not isinstance(listed, list) or not listed:
        raise ModelError(f"{key!r} must be a list with at least one entry. `describe N --export n.toml` shows one.")
    return list(listed)


def name_of(value: object, where: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ModelError(f"The name {value!r} in {where} must be text. Put it in quotes.")
    return clean(str(value))


def number_of(value: object, where: str) -> Any:
    """The number that text such as "0.5", "50%" or "1/2" stands for. `Model` checks the range."""
    if not isinstance(value, str):
        return value
    parts = _NUMBER.fullmatch(clean(value))
    if parts:
        with suppress(ArithmeticError, ValueError):
            number = Fraction(parts["number"])
            if parts["percent"]:
                return Share(float(number / 100), value)
            if parts["denominator"]:
                return Share(float(number / Fraction(parts["denominator"])), value)
            return float(number)
    remedy = "A comma is ambiguous: write 0.5 or 1234." if "," in value else 'Write 0.5, "50%" or "1/2".'
    raise ModelError(f"The {where} is {value!r}, which is not a number. {remedy}")


def pair_rows(
    top: Mapping[str, object], key: str, columns: tuple[str, ...], defaults: dict[str, float] | None = None
) -> list[list[Any]]:
    """Rows that begin with a demand and a supply name, each written as a list or as a table."""
    rows = []
    defaults = defaults or {}
    for number, entry in enumerate(entries(top, key), 1):
        where = f"{key} entry {number}"
        if isinstance(entry, dict):
            table = defaults | table_of(entry, where, columns, tuple(defaults))
            entry = [table[column] for column in (*columns, *defaults)]
        if not isinstance(entry, list) or not len(columns) <= len(entry) <= len(columns) + len(defaults):
            raise ModelError(f"Expected {where} to be a list [{', '.join([*columns, *defaults])}], not {entry!r}.")
        demand, supply, *numbers = entry
        optional_given = len(entry) - len(columns)
        left_out = list(defaults.values())[optional_given:]
        rows.append([name_of(demand, where), name_of(supply, where), *numbers, *left_out])
    return rows
