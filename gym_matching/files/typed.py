"""Keys, names and numbers as people type them in a model file."""

import re
import unicodedata
from fractions import Fraction
from typing import Any

from gym_matching.errors import ModelError, suggest
from gym_matching.model.checks import Share

_DECIMAL = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?"
_NUMBER = re.compile(rf"({_DECIMAL})\s*(?:(%)|/\s*({_DECIMAL}))?")


def clean(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip()


def table_of(value: Any, where: str, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> dict[str, Any]:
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


def entries(top: dict[str, Any], key: str) -> list[Any]:
    if not isinstance(top[key], list) or not top[key]:
        raise ModelError(f"{key!r} must be a list with at least one entry. `describe N --export n.toml` shows one.")
    return list(top[key])


def name_of(value: Any, where: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ModelError(f"The name {value!r} in {where} must be text. Put it in quotes.")
    return clean(str(value))


def number_of(value: Any, where: str) -> Any:
    """The number that text such as "0.5", "50%" or "1/2" stands for. `Model` checks the range."""
    if not isinstance(value, str):
        return value
    parts = _NUMBER.fullmatch(clean(value))
    try:
        if parts:
            number = float(Fraction(parts[1]) / (100 if parts[2] else Fraction(parts[3] or 1)))
            return Share(number, value) if parts[2] or parts[3] else number
    except (ArithmeticError, ValueError):
        pass
    remedy = "A comma is ambiguous: write 0.5 or 1234." if "," in value else 'Write 0.5, "50%" or "1/2".'
    raise ModelError(f"The {where} is {value!r}, which is not a number. {remedy}")


def pair_rows(
    top: dict[str, Any], key: str, columns: tuple[str, ...], defaults: dict[str, Any] | None = None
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
        rows.append(
            [
                name_of(entry[0], where),
                name_of(entry[1], where),
                *entry[2:],
                *[*defaults.values()][len(entry) - len(columns) :],
            ]
        )
    return rows
