"""The options of `read_log`, and the checks of their form."""

import csv
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gym_matching.arguments import one_of

ROLES = "time", "side", "class", "patience", "wait", "outcome"
"""What a column can hold. These are also the default headers."""


class ReadOptions(NamedTuple):
    """The arguments of `read_log`, checked. A fitted market stores those that are not None, in this order."""

    demand: tuple[str, ...] | None
    supply: tuple[str, ...] | None
    day_first: bool | None
    time_unit: str | None
    encoding: str | None
    columns: dict[str, str] | None
    sides: tuple[str, ...] | None
    lost: tuple[str, ...] | None
    date_format: str | None
    wait_unit: str | None
    sheet: str | None
    skip_gaps: bool | None


def checked_names(given: object, argument: str, most: int, example: str) -> tuple[str, ...] | None:
    """Up to `most` names, from a sequence or from comma-separated text in which a name with a comma is quoted."""
    if given is None:
        return None
    names = next(csv.reader([given], skipinitialspace=True), []) if isinstance(given, str) else given
    if (
        not isinstance(names, Sequence)
        or not 1 <= len(names) <= most
        or not all(isinstance(name, str | None) for name in names)
    ):
        raise ValueError(f"{argument} must be as in {example}, not {given!r}.")
    return tuple(name.strip() for name in names if name and name.strip())


def checked_columns(columns: object) -> dict[str, str]:
    """Headers by role. An empty header says that there is no such column."""
    if not isinstance(columns, Mapping) or not all(isinstance(header, str | None) for header in columns.values()):
        raise ValueError(f"columns must map roles to headers, as in {{'time': 'Requested at'}}, not {columns!r}.")
    return {one_of(role, "role of a column", ROLES): header or "" for role, header in columns.items()}
