"""`read_log`."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from gym_matching.logs.reading.arrivals import Arrivals, Words, arrivals_in
from gym_matching.logs.reading.fresh_process import where_polars_works
from gym_matching.logs.reading.guessing import guess
from gym_matching.logs.reading.layout import (
    ABOUT_WAITING,
    SIDES,
    Layout,
    MissingColumnError,
    checked_columns,
    listed,
    of_a_side,
    one_a_row,
    wanted_headers,
)
from gym_matching.logs.reading.opening import Table, is_path, open_table, tidy_columns
from gym_matching.logs.reading.review import TimeLike, reviewed
from gym_matching.logs.reading.times import TimeOptions, Times, read_times
from gym_matching.model.checks import MAX_CLASSES
from gym_matching.model.log import FIRST_MONDAY, ArrivalLog, unit_name
from gym_matching.support import Array


class _Options(NamedTuple):
    """As `read_log` takes them, checked. A fitted market remembers those that are not None."""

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


class _Found(NamedTuple):
    arrivals: list[Arrivals]
    unread: dict[str, int]
    doubts: list[str]
    sided: bool


def _layouts(headers: Sequence[str], options: _Options, side: int | None) -> list[Layout]:
    """`side` is that of a file which holds one alone."""
    columns = options.columns or {}
    named = (options.demand, options.supply)
    if side is not None:
        own = named[side]
        return [of_a_side(headers, own, columns, side, shared=True) if own else one_a_row(headers, columns, side)]
    if not any(named):
        return [one_a_row(headers, columns, None)]
    if not (options.demand and options.supply):
        raise ValueError("A row that holds both sides needs the columns of each. Give both --demand and --supply.")
    if unused := sorted(columns.keys() - ABOUT_WAITING):
        raise ValueError(f"--demand and --supply name the columns already. Leave out --column {unused[0]}.")
    return [
        of_a_side(headers, options.demand, columns, 0, shared=True),
        of_a_side(headers, options.supply, columns, 1, shared=False),
    ]


def _in_table(table: Table, layouts: list[Layout], options: _Options) -> _Found:
    if options.sides and all(layout.side is not None for layout in layouts):
        raise ValueError("--sides names the words in a column of sides, and none is read. Leave it out.")
    places = [
        place for each in layouts for place in (*each.time, *each.others.values(), each.date) if place is not None
    ]
    columns = tidy_columns(table, places)
    words = Words(options.sides or (), options.lost or ())
    asked_for = bool(options.lost or {"wait", "outcome"} & (options.columns or {}).keys())
    arrivals = []
    doubts = list(table.doubts)
    for number, layout in enumerate(layouts):
        may_lack = layout.side == 1 and not layout.others.keys() & {"wait", "outcome"}
        own_words = words._replace(lost=()) if may_lack else words
        arrivals.append(arrivals_in(columns, layout, own_words, asked_for and not may_lack))
        plain = [role for role in layout.others.keys() & {"patience", "wait"} if role not in (options.columns or {})]
        for role in plain if len(layouts) > 1 and number == 0 else ():
            if "demand" not in (header := table.headers[layout.others[role]]).lower():
                doubts.append(
                    f"The column {header!r} is taken as the demand's. Name it demand_{role} or supply_{role}."
                )
    unread = {where: count * len(layouts) for where, count in table.unread.items()}
    return _Found(arrivals, unread, doubts + [doubt for each in arrivals for doubt in each.doubts], layouts[0].sided)


def _in_sources(sources: Sequence[Any], options: _Options) -> list[_Found]:
    named = [*(options.demand or ()), *(options.supply or ()), *(options.columns or {}).values()]
    wanted = wanted_headers(named if options.demand else [*named, "time", "side", "class"])
    tables = [open_table(source, wanted, options.encoding, options.sheet) for source in sources]
    try:
        layouts = [
            _layouts(table.headers, options, side if len(tables) > 1 else None) for side, table in enumerate(tables)
        ]
    except MissingColumnError as error:
        paths = [str(source) if is_path(source) else "FILE" for source in sources]
        raise ValueError(f"{error}\n\n{guess(tables, paths)}") from None
    return [_in_table(table, own, options) for table, own in zip(tables, layouts, strict=True)]


def _numbered(events: pl.DataFrame) -> tuple[list[tuple[str, ...]], Array]:
    known = events.unique().sort("side", "class").with_row_index("number")
    if len(known) > MAX_CLASSES:
        raise ValueError(
            f"It has {len(known):,} classes, and the limit is {MAX_CLASSES:,}. Name a column that groups them."
        )
    numbered = events.join(known, on=["side", "class"], how="left", maintain_order="left")
    return [tuple(known.filter(side=side)["class"]) for side in (0, 1)], numbered["number"].to_numpy()


def _waiting(arrivals: list[Arrivals], wait_unit: str | None) -> tuple[Array, Array | None, str | None]:
    """Each row's patience, the wait that it outlasted, and their unit."""
    forms = {each.waiting.in_seconds for each in arrivals if each.waiting}
    if len(forms) > 1:
        raise ValueError("The two sides' patience or waits differ in form. Write them alike.")
    if wait_unit and forms != {False}:
        raise ValueError("--wait-unit is for a patience or a wait in plain numbers, and none is read. Leave it out.")
    patience = []
    outlasted = []
    for each in arrivals:
        unknown = np.broadcast_to(np.nan, len(each.time))
        patience.append(each.waiting.patience if each.waiting else unknown)
        outlasted.append(each.waiting.outlasted if each.waiting and each.waiting.outlasted is not None else unknown)
    censored = any(each.waiting and each.waiting.outlasted is not None for each in arrivals)
    return (
        np.concatenate(patience),
        np.concatenate(outlasted) if censored else None,
        "second" if True in forms else wait_unit,
    )


def _log(found: list[_Found], times: Times, options: _Options, name: str) -> ArrivalLog:
    arrivals = [each for part in found for each in part.arrivals]
    values = np.concatenate(times.values)
    events = pl.concat([pl.DataFrame({"side": each.side, "class": each.name}) for each in arrivals])
    skipped = {}
    kept = np.ones(len(events), bool)
    lacking = {"class": events["class"].is_null().to_numpy(), "side": events["side"].is_null().to_numpy()}
    for what, rows in (lacking | {"time": np.isnan(values)}).items():
        skipped[f"with no {what}"] = int(np.count_nonzero(kept & rows))
        kept &= ~rows
    if not kept.any():
        raise ValueError("It holds no arrival with a time and a class. Check the columns.")
    for where, count in (each for part in found for each in part.unread.items()):
        skipped[where] = skipped.get(where, 0) + count
    names, classes = _numbered(events.filter(kept))
    patience, outlasted, wait_unit = _waiting(arrivals, options.wait_unit)
    rows = np.flatnonzero(kept)
    values = values[kept]
    keys = [each[rows] for each in (outlasted, patience) if each is not None and not np.isnan(each).all()]
    order = np.lexsort((*keys, classes, values))  # Rows in any order then give one log.
    first = values.min()
    scale = times.seconds or 1.0
    return ArrivalLog(
        demand=names[0],
        supply=names[1],
        times=(values[order] - first) * scale,
        classes=classes[order],
        patience=patience[rows[order]],
        timed=times.seconds is not None,
        name=name or "log",
        skipped={why: count for why, count in skipped.items() if count},
        options={key: value for key, value in options._asdict().items() if value is not None},
        origin=float(first * scale + ((times.utc_offset or 0) - FIRST_MONDAY) * times.dated),
        dated=times.dated,
        utc_offset=times.utc_offset,
        outlasted=None if outlasted is None else outlasted[rows[order]],
        wait_unit=wait_unit,
        sided=found[0].sided,
        reading_doubts=(*(doubt for part in found for doubt in part.doubts), *times.doubts),
    )


def _read(source: Any, options: _Options, start: TimeLike, end: TimeLike) -> ArrivalLog:
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not 1 <= len(sources) <= len(SIDES):
        raise ValueError(f"Give one log, or two: the demand's and then the supply's. These are {len(sources)}.")
    label = " and ".join(str(each) if is_path(each) else "the data frame" for each in sources)
    name = "+".join(Path(each).name.partition(".")[0] for each in sources if is_path(each))
    time_options = TimeOptions(
        options.day_first, options.date_format, options.time_unit and unit_name(options.time_unit)
    )
    try:
        found = _in_sources(sources, options)
        times = read_times([each.time for part in found for each in part.arrivals], time_options)
        log = _log(found, times, options, name)
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from None
    del found, times
    return reviewed(log, start, end, label)


def read_log(
    source: Any,
    demand: Sequence[str] | None = None,
    supply: Sequence[str] | None = None,
    *,
    day_first: bool | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    sides: Sequence[str] | None = None,
    lost: Sequence[str] | None = None,
    date_format: str | None = None,
    wait_unit: str | None = None,
    sheet: str | None = None,
    skip_gaps: bool = False,
    start: TimeLike = None,
    end: TimeLike = None,
) -> ArrivalLog:
    """Read arrivals from a CSV, gzip, Parquet or Excel file, or from a pandas or Polars data frame.

    By default each row is one arrival, with the columns time, side and class, and optionally patience, or wait and
    outcome. Rows that are left out are counted in `skipped`. They and all other `doubts` are warned about.

    Args:
        source: One table, or a list of two: the demand's and the supply's.
        demand, supply: For rows that hold one arrival of each side, or a table for each: the columns of the side's
            time and, if it has any, of its class. A date and a time in two columns are "DATE+TIME".
        day_first: Whether 01/02/2024 is in February. Without it, a log that does not show which is refused.
        time_unit: What times count if they are plain numbers, such as "second". By default, the market's own unit.
        encoding: Of a file that is not UTF-8, -16 or -32. The default is Windows-1252, with a warning.
        columns: Your own header for any of time, side, class, patience, wait and outcome, or None for no such column.
            With no sides, the log is for a market that has none.
        sides: Your own words for demand and supply, such as ("rider", "driver").
        lost: Your own words for the outcome lost. Any other outcome then counts as not lost.
        date_format: A pattern such as "%y%m%d", or "excel" for serial dates, or "number".
        wait_unit: What the patience and the waits count. By default, the market's own unit.
        sheet: Of a workbook. By default, the first that has the columns.
        skip_gaps: Count no time in gaps that are far longer than the log's others.
        start, end: Keep the arrivals from `start` and before `end`: dates, or numbers if the times are.
    """
    pair = "pickup,pickup_zone: a time column, and perhaps a class column"
    options = _Options(
        demand=None if demand is None else listed(demand, "demand", 2, pair),
        supply=None if supply is None else listed(supply, "supply", 2, pair),
        day_first=day_first,
        time_unit=time_unit,
        encoding=encoding,
        columns=checked_columns(columns) if columns else None,
        sides=None if sides is None else listed(sides, "sides", 2, "rider,driver"),
        lost=None if lost is None else listed(lost, "lost", 100, "abandoned,timed out"),
        date_format=date_format,
        wait_unit=wait_unit and unit_name(wait_unit),
        sheet=sheet,
        skip_gaps=skip_gaps or None,
    )
    if options.sides is not None and len({word.lower() for word in options.sides}) != 2:
        raise ValueError(f"sides must be two words, for demand and then supply, as in rider,driver, not {sides!r}.")
    return where_polars_works(partial(_read, source, options, start, end))
