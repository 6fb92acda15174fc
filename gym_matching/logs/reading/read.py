"""`read_log`, and the order of its steps."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

from gym_matching.logs.reading.arrivals import TableContents, read_arrivals
from gym_matching.logs.reading.assembly import assemble_log
from gym_matching.logs.reading.bad_rows import with_its_row
from gym_matching.logs.reading.fresh_process import run_fork_safely
from gym_matching.logs.reading.layout import SIDES, MissingColumnError, find_layouts, wanted_headers
from gym_matching.logs.reading.opening import Table, open_table
from gym_matching.logs.reading.options import (
    ReadOptions,
    checked_columns,
    checked_missing,
    checked_names,
    checked_where,
)
from gym_matching.logs.reading.review import TimeLike, reviewed
from gym_matching.logs.reading.selection import check_columns_exist
from gym_matching.logs.reading.suggestion import suggest_options
from gym_matching.logs.reading.times import TimeOptions, read_times
from gym_matching.logs.reading.values import BadValueError
from gym_matching.logs.sources import LogSource, is_path
from gym_matching.model.log import ArrivalLog, unit_name

_MOST_LOST_WORDS = 100


def read_log(
    source: LogSource,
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
    missing: str | float | Iterable[object] | None = None,
    where: str | Sequence[str] | Mapping[str, object] | None = None,
    start: TimeLike = None,
    end: TimeLike = None,
) -> ArrivalLog:
    """Read a log of arrivals from a file or a data frame.

    By default each row is one arrival, with the columns `time`, `side` and `class`, and optionally `patience`, or
    `wait` and `outcome`. The order of the rows makes no difference. Rows with no time, side or class are left out and
    counted in the log's `skipped`. Whatever may distort the rates, such as a long gap, is kept in its `doubts`. Both
    are listed in its `warnings`, and are also given as Python warnings.

    Args:
        source: The path of a CSV, gzip, Parquet or Excel file, a pandas or Polars data frame (lazy or not), or a
            mapping from headers to columns. Or a list of two of these: the demand's and then the supply's.
        demand: The headers of the demand's time and, if it has any, of its class. Give this where each row holds one
            arrival of each side, as a trip does, or where each side has its own table. A date and a time of day in two
            columns are named `"DATE+TIME"`.
        supply: The same for the supply.
        day_first: Whether 01/02/2024 is in February. By default the log must show it, by some day above 12.
        time_unit: The unit of times that are plain numbers, such as `"second"`. The default is the market's unit.
        encoding: The encoding of a file that is not UTF-8, UTF-16 or UTF-32. By default such a file is read as
            Windows-1252, with a warning.
        columns: Your own header for any of `time`, `side`, `class`, `patience`, `wait` and `outcome`, or None where
            there is no such column. A log with no column of sides is for a market without sides.
        sides: Your own words for demand and supply, such as `("rider", "driver")`.
        lost: Your own words for the outcome of an item that abandoned. Any other outcome then counts as not lost.
        date_format: A pattern such as `"%y%m%d"`, `"excel"` for Excel's serial dates, or `"number"` for plain numbers.
            By default the form is decided from all the times together.
        wait_unit: The unit of a patience or a wait that is a plain number. The default is the market's unit. If a
            header names another unit, as `wait_min` does, fitting or replaying the log gives a warning.
        sheet: The sheet of a workbook to read. The default is the first visible one that has the columns.
        skip_gaps: Whether to leave gaps that are far longer than the log's others out of the time that it covers.
        missing: The file's own words for a missing value in any column, such as `["never", "0:00:00"]`. They add to
            the usual ones, such as NA and None. To keep one of those as a class, write it as `"!None"`.
        where: Which rows to read: a condition such as `"city=Paris"` or `"status!=test"`, a list of them, or a mapping
            from headers to a value or a list of values. A column may equal any of the values that it is given.
        start: Keep only the arrivals from this time on. It is a date, or a number if the log's times are numbers.
        end: Keep only the arrivals before this time.

    Returns:
        The arrivals, in order of time.

    Raises:
        ValueError: If the source cannot be read, a column is missing, a value is unreadable or ambiguous, or no
            arrival is left. For a missing column, the message lists the columns, and suggests options if it can.

    Example:
        >>> import gym_matching as gm
        >>> table = {"at": [0, 1, 4], "side": ["rider", "driver", "rider"], "class": ["north", "car", "south"]}
        >>> log = gm.read_log(table, columns={"time": "at"}, sides=("rider", "driver"))
        >>> log.demand, log.supply
        (('north', 'south'), ('car',))
        >>> log.times.tolist()
        [0.0, 1.0, 4.0]
    """
    side_example = "pickup,pickup_zone: a time column, and perhaps a class column"
    options = ReadOptions(
        demand=checked_names(demand, "demand", 2, side_example),
        supply=checked_names(supply, "supply", 2, side_example),
        day_first=day_first,
        time_unit=time_unit,
        encoding=encoding,
        columns=checked_columns(columns) if columns else None,
        sides=checked_names(sides, "sides", 2, "rider,driver"),
        lost=checked_names(lost, "lost", _MOST_LOST_WORDS, "abandoned,timed out"),
        date_format=date_format,
        wait_unit=unit_name(wait_unit) if wait_unit else wait_unit,
        sheet=sheet,
        skip_gaps=skip_gaps or None,
        missing=checked_missing(missing),
        where=checked_where(where),
    )
    if options.sides is not None and len({word.lower() for word in options.sides}) != 2:
        raise ValueError(f"sides must be two words, for demand and then supply, as in rider,driver, not {sides!r}.")
    return run_fork_safely(partial(_read, source, options, start, end))


def _read(source: LogSource, options: ReadOptions, start: TimeLike, end: TimeLike) -> ArrivalLog:
    sources: list[object] = list(source) if isinstance(source, list | tuple) else [source]
    if not 1 <= len(sources) <= len(SIDES):
        raise ValueError(f"Give one log, or two: the demand's and then the supply's. These are {len(sources)}.")
    label = " and ".join(str(each) if is_path(each) else "the data frame" for each in sources)
    try:
        log = _unreviewed(sources, options, suggests=True)
    except BadValueError as error:
        raise ValueError(f"{label}: {with_its_row(error, _opened(sources, options), options)}") from None
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from None
    return reviewed(log, start, end, label)


def _unreviewed(sources: Sequence[object], options: ReadOptions, suggests: bool) -> ArrivalLog:
    name = "+".join(Path(each).name.partition(".")[0] for each in sources if is_path(each))
    time_unit = unit_name(options.time_unit) if options.time_unit else options.time_unit
    time_options = TimeOptions(options.day_first, options.date_format, time_unit)
    contents = _read_tables(sources, options, suggests)
    written_times = [each.time for table in contents for each in table.arrivals]
    times = read_times(written_times, time_options, same_rows=len(contents[0].arrivals) == len(SIDES))
    return assemble_log(contents, times, options, name)


def _opened(sources: Sequence[object], options: ReadOptions) -> list[Table]:
    wanted = wanted_headers(options)
    return [open_table(source, wanted, options.encoding, options.sheet) for source in sources]


def _read_tables(sources: Sequence[object], options: ReadOptions, suggests: bool) -> list[TableContents]:
    tables = _opened(sources, options)
    if not all(any(header.strip() for header in table.headers) for table in tables):
        raise ValueError(f"{'It' if len(tables) == 1 else 'One of them'} is empty. Check the path, or export it again.")
    check_columns_exist(options.conditions, [table.headers for table in tables])
    try:
        if len(tables) == 1:
            layouts = [find_layouts(tables[0].headers, options, side=None)]
        else:
            layouts = [find_layouts(table.headers, options, side) for side, table in enumerate(tables)]
    except MissingColumnError as error:
        if not suggests:
            raise
        trial = partial(_unreviewed, sources, suggests=False)
        raise ValueError(f"{error}\n\n{suggest_options(tables, sources, options, trial)}") from None
    return [read_arrivals(table, own, options) for table, own in zip(tables, layouts, strict=True)]
