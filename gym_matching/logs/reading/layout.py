"""Which columns of a table hold what."""

import csv
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gym_matching.arguments import one_of
from gym_matching.errors import suggest
from gym_matching.logs.reading.headers import place_of

ROLES = "time", "side", "class", "patience", "wait", "outcome"
SIDES = "demand", "supply"
ABOUT_WAITING = "patience", "wait", "outcome"


class MissingColumnError(ValueError):
    """The reader answers this one with a guess."""


class Layout(NamedTuple):
    """The places of the columns that give one arrival in each row."""

    side: int | None  # 0 or 1, or None where a column says.
    time: tuple[int, ...]  # One column, or a date and a time.
    others: dict[str, int]  # By role.
    date: int | None = None  # A column of that name, which is used if the time turns out to have no date.
    sided: bool = True


def listed(given: object, what: str, most: int, example: str) -> tuple[str, ...]:
    """Names from a sequence, or from text with commas, in which a name that has one is quoted."""
    names = next(csv.reader([given], skipinitialspace=True), []) if isinstance(given, str) else given
    if (
        not isinstance(names, Sequence)
        or not 1 <= len(names) <= most
        or not all(isinstance(each, str | None) for each in names)
    ):
        raise ValueError(f"{what} must be as in {example}, not {given!r}.")
    return tuple(name.strip() for name in names if name and name.strip())


def checked_columns(columns: object) -> dict[str, str]:
    if not isinstance(columns, Mapping) or not all(isinstance(header, str | None) for header in columns.values()):
        raise ValueError(f"columns must map roles to headers, as in {{'time': 'Requested at'}}, not {columns!r}.")
    return {one_of(role, "role of a column", ROLES): header or "" for role, header in columns.items()}


def wanted_headers(names: Sequence[str]) -> list[str]:
    return [part for name in names for part in (name, *name.split("+")) if part]


def _required(name: str, headers: Sequence[str]) -> int:
    if (place := place_of(name, headers)) is None:
        raise MissingColumnError(f"It has no column {name!r}. {suggest(name, [each.strip() for each in headers])}")
    return place


def _time(name: str, headers: Sequence[str]) -> tuple[int, ...]:
    if place_of(name, headers) is None and name.count("+") == 1:
        return tuple(_required(part, headers) for part in name.split("+"))
    return (_required(name, headers),)


def _about_waiting(
    headers: Sequence[str], columns: Mapping[str, str], side: int | None, shared: bool
) -> dict[str, int]:
    """A side has the columns that begin with its name, and the plain ones too if they are `shared` with it."""
    found = {}
    for role in ABOUT_WAITING:
        place = None if side is None else place_of(f"{SIDES[side]}_{role}", headers)
        if place is None and shared and columns.get(role, role):
            place = _required(columns[role], headers) if role in columns else place_of(role, headers)
        if place is not None:
            found[role] = place
    return found


def one_a_row(headers: Sequence[str], columns: Mapping[str, str], side: int | None) -> Layout:
    """`side` is that of a file which holds one side alone. A log with no sides counts as all demand.

    A missing column of sides or of classes may be under another name, so a table can lack one only if it has no other.
    """
    time = _time(columns.get("time") or "time", headers)
    others = _about_waiting(headers, columns, side, shared=True)
    date = place_of("date", headers) if len(time) == 1 else None
    wanted = {role: columns.get(role, role) for role in (("side", "class") if side is None else ("class",))}
    places = {place_of(name, headers) for name in wanted.values() if name}
    spare = {place for place, header in enumerate(headers) if header.strip()} - {*time, *others.values(), date, *places}
    for role, name in wanted.items():
        if name and (spare or role in columns or place_of(name, headers) is not None):
            others[role] = _required(name, headers)
    sided = side is not None or "side" in others
    return Layout(side if sided else 0, time, others, None if date in time else date, sided)


def of_a_side(
    headers: Sequence[str], named: Sequence[str], columns: Mapping[str, str], side: int, shared: bool
) -> Layout:
    """`named` is its time column, and perhaps its class column."""
    others = {"class": _required(named[1], headers)} if named[1:] else {}
    return Layout(side, _time(named[0], headers), others | _about_waiting(headers, columns, side, shared))
