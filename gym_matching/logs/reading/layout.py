"""Which columns of a table hold what."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gym_matching.errors import suggest
from gym_matching.logs.reading.headers import find_column
from gym_matching.logs.reading.options import ReadOptions

SIDES = "demand", "supply"
DEMAND = 0
SUPPLY = 1
_WAITING_ROLES = "patience", "wait", "outcome"


class MissingColumnError(ValueError):
    """A needed column was not found. `read_log` adds a guess at the right options to this error."""


class Layout(NamedTuple):
    """The indices of the columns that give one arrival in each row. A table of trips has a layout for each side."""

    side: int | None  # DEMAND or SUPPLY, or None where a column says which.
    time: tuple[int, ...]  # One column, or a date and a time of day.
    by_role: dict[str, int]  # The other columns.
    date: int | None = None  # A column named "date", which is used if the times turn out to have no date.
    sided: bool = True  # False for a log with no sides, whose arrivals all count as demand.

    @property
    def indices(self) -> list[int]:
        indices = [*self.time, *self.by_role.values()]
        if self.date is not None:
            indices.append(self.date)
        return indices


def wanted_headers(options: ReadOptions) -> list[str]:
    """The headers to expect, by which the header row is recognised."""
    names = [*(options.demand or ()), *(options.supply or ()), *(options.columns or {}).values()]
    if not options.demand:
        names += ["time", "side", "class"]
    names += [condition.header for condition in options.conditions]
    return [part for name in names for part in (name, *name.split("+")) if part]


def find_layouts(headers: Sequence[str], options: ReadOptions, side: int | None) -> list[Layout]:
    """The one or two layouts of a table. `side` is given for a table that holds one side alone."""
    columns = options.columns or {}
    if side is not None:
        named = options.demand if side == DEMAND else options.supply
        if named:
            return [_layout_of_side(headers, named, columns, side, takes_unprefixed=True)]
        return [_layout_by_role(headers, columns, side)]
    if not options.demand and not options.supply:
        return [_layout_by_role(headers, columns, side=None)]
    if not options.demand or not options.supply:
        raise ValueError("A row that holds both sides needs the columns of each. Give both --demand and --supply.")
    if unused := sorted(columns.keys() - _WAITING_ROLES):
        raise ValueError(f"--demand and --supply name the columns already. Leave out --column {unused[0]}.")
    return [
        _layout_of_side(headers, options.demand, columns, DEMAND, takes_unprefixed=True),
        _layout_of_side(headers, options.supply, columns, SUPPLY, takes_unprefixed=False),
    ]


def _layout_by_role(headers: Sequence[str], columns: Mapping[str, str], side: int | None) -> Layout:
    """The layout of a table whose headers are the names of the roles, or those that `columns` gives them."""
    time = _time_columns(columns.get("time") or "time", headers)
    by_role = _waiting_columns(headers, columns, side, takes_unprefixed=True)
    date = find_column("date", headers) if len(time) == 1 else None

    roles = ("side", "class") if side is None else ("class",)
    wanted = {role: name for role in roles if (name := columns.get(role, role))}
    used = {*time, *by_role.values(), date, *(find_column(name, headers) for name in wanted.values())}
    has_unused_column = any(header.strip() and index not in used for index, header in enumerate(headers))
    for role, name in wanted.items():
        # An unused column may hold the sides or the classes under another name. Only without one may they be missing.
        if has_unused_column or role in columns or find_column(name, headers) is not None:
            by_role[role] = _required_column(name, headers)

    sided = side is not None or "side" in by_role
    return Layout(side if sided else DEMAND, time, by_role, None if date in time else date, sided)


def _layout_of_side(
    headers: Sequence[str], named: Sequence[str], columns: Mapping[str, str], side: int, takes_unprefixed: bool
) -> Layout:
    """The layout of a side whose time column, and perhaps class column, the user has `named`."""
    time_name, *class_names = named
    by_role = {"class": _required_column(class_names[0], headers)} if class_names else {}
    time = _time_columns(time_name, headers)
    return Layout(side, time, by_role | _waiting_columns(headers, columns, side, takes_unprefixed))


def _required_column(name: str, headers: Sequence[str]) -> int:
    index = find_column(name, headers)
    if index is None:
        raise MissingColumnError(f"It has no column {name!r}. {suggest(name, [each.strip() for each in headers])}")
    return index


def _time_columns(name: str, headers: Sequence[str]) -> tuple[int, ...]:
    """`name` is one header, or two joined as DATE+TIME."""
    if find_column(name, headers) is None and name.count("+") == 1:
        return tuple(_required_column(part, headers) for part in name.split("+"))
    return (_required_column(name, headers),)


def _waiting_columns(
    headers: Sequence[str], columns: Mapping[str, str], side: int | None, takes_unprefixed: bool
) -> dict[str, int]:
    """A side has the columns that begin with its name, as demand_wait does, and may take those without a prefix."""
    by_role = {}
    for role in _WAITING_ROLES:
        index = None if side is None else find_column(f"{SIDES[side]}_{role}", headers)
        if index is None and takes_unprefixed:
            if role not in columns:
                index = find_column(role, headers)
            elif columns[role]:
                index = _required_column(columns[role], headers)
        if index is not None:
            by_role[role] = index
    return by_role
