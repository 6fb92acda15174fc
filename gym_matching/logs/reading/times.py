"""The time columns of a log: dates, or plain numbers that may stand for dates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from gym_matching.logs.reading import placeholders
from gym_matching.logs.reading.dates import (
    MICROSECONDS_A_DAY,
    DateParts,
    checked_offsets,
    in_one_century,
    resolve_dates,
    split_dates,
)
from gym_matching.logs.reading.patterns import has_clock, has_two_digit_years, parse_with_pattern, read_with_pattern
from gym_matching.logs.reading.values import CORRECT_OR_NAME, bad_value_error, read_numbers
from gym_matching.model.log import SECONDS
from gym_matching.support import Array

# The two values of `date_format` that are not patterns.
_EXCEL = "excel"
_NUMBER = "number"

_MICROSECOND = 1e-6
_EXCEL_DAY_OF_1970 = 25_569
_EARLIEST_EXCEL_DAY = 20_000  # In 1954.
_LATEST_EXCEL_DAY = 60_000  # In 2064.
_EARLIEST_UNIX_TIME = 5e8  # In 1985.
_EARLIEST_UNIX_MILLISECOND = 100 * _EARLIEST_UNIX_TIME  # As seconds, this would lie over 1,500 years ahead.
_PLAUSIBLE_YEARS = 1900, 2100
_SAMPLE_ROWS = 1_000  # These decide whether a column holds numbers or dates.
_LIKE_A_NUMBER = r"^[+-]?[\d,]*\.?[\d,]*(?:[eE][+-]?\d+)?$"
_YEAR_FIRST_DIGITS = 8, 10, 12, 14  # 20240131, and the same with the hour, the minute and the second.
_AMBIGUOUS_FORMATS = {"%y%m%d": 6, "%d%m%y": 6, "%m%d%y": 6, "%d%m%Y": 8, "%m%d%Y": 8}  # With their numbers of digits.


class TimeOptions(NamedTuple):
    day_first: bool | None
    date_format: str | None
    time_unit: str | None

    @property
    def pattern(self) -> str:
        """The date format if it is a pattern, and otherwise empty."""
        return "" if self.date_format in (None, _EXCEL, _NUMBER) else str(self.date_format)


class WrittenTime(NamedTuple):
    """The times of one layout, before they are read."""

    column: pl.Series
    clock: pl.Series | None = None  # The times of day, if `column` holds only the dates.

    @property
    def is_empty(self) -> bool:
        is_given = self.column.is_not_null()
        return not (is_given if self.clock is None else is_given & self.clock.is_not_null()).any()

    def shares_date_with(self, other: "WrittenTime") -> bool:
        return self.clock is not None and other.clock is not None and self.column.name == other.column.name


class Times(NamedTuple):
    """The times of all columns on one scale. Dates are in microseconds, which a float holds exactly."""

    values: list[Array]  # For each column, with NaN where a time is missing.
    seconds: float | None  # The length of the values' unit. None if that is the market's unit.
    dated: bool  # Whether they count from 1970.
    utc_offset: float | None  # In seconds: the median offset of the first column, if it has offsets.
    doubts: list[str]


class _TimeColumn(NamedTuple):
    name: str
    values: Array | DateParts  # Dates in text stay in parts until all columns have shown which part is the day.
    seconds: float | None
    dated: bool
    offsets: Array | None = None  # From UTC, in minutes.


def read_times(written: Sequence[WrittenTime], options: TimeOptions, same_rows: bool) -> Times:
    """`same_rows` says that there are two times, and that each row of a table holds both."""
    doubts: list[str] = []
    parsed = {index: _read_time(each, options, doubts) for index, each in enumerate(written) if not each.is_empty}
    if not parsed:
        raise ValueError(f"The column {written[0].column.name!r} holds no time. Check the columns.")
    first, *others = parsed.values()
    for other in others:
        _check_comparable(first, other)

    ready = {index: each.values for index, each in parsed.items() if not isinstance(each.values, DateParts)}
    in_parts = {index: each.values for index, each in parsed.items() if isinstance(each.values, DateParts)}
    if in_parts:
        dates = resolve_dates(list(in_parts.values()), options.day_first, doubts)
        ready.update(zip(in_parts, dates, strict=True))
    values = [ready[index] for index in parsed]
    if first.dated and has_two_digit_years(options.pattern):
        values = in_one_century(values)

    utc_offset = None
    if first.offsets is not None:
        utc_offset = 60 * float(np.nanquantile(first.offsets, 0.5, method="lower"))
    times = Times(values, first.seconds, first.dated, utc_offset, doubts)
    values = _without_placeholders(times, [each.name for each in parsed.values()], same_rows)
    if same_rows and len(values) == 2 and written[0].shares_date_with(written[1]):
        values[1] = _past_midnight(*values)
    by_index = dict(zip(parsed, values, strict=True))
    for index, each in enumerate(written):
        if index not in by_index:
            by_index[index] = np.full(len(each.column), np.nan)
    return times._replace(values=[by_index[index] for index in range(len(written))])


def _past_midnight(starts: Array, ends: Array) -> Array:
    """The ends of rows that have one date for two times of day. A row from 23:58 to 00:03 ends on the next day."""
    if np.count_nonzero(ends < starts) > np.count_nonzero(ends > starts):  # The second time is not an end.
        return ends
    return np.where(starts - ends > MICROSECONDS_A_DAY / 2, ends + MICROSECONDS_A_DAY, ends)


def _without_placeholders(times: Times, names: Sequence[str], same_rows: bool) -> list[Array]:
    """The values of `times`, with NaN for those that stand for "never". Adds to its doubts."""
    values = list(times.values)
    day = None
    ahead = 0
    if times.dated and times.seconds:
        day = SECONDS["day"] / times.seconds
        ahead = round((times.utc_offset or 0) / times.seconds)
    if times.dated and times.seconds == _MICROSECOND:
        day = MICROSECONDS_A_DAY
        values = placeholders.without_far_dates(values, names, times.doubts)
    if ahead:  # Midnight is that of the log's own clock.
        values = [each + ahead for each in values]
    if same_rows and len(values) == 2:
        values[1] = placeholders.without_zero_ends(values[0], values[1], day, names[1], times.doubts)
    for index, name in enumerate(names):
        if day is None:
            values[index] = placeholders.without_crowd_below_zero(values[index], name, times.doubts)
        times.doubts.extend(placeholders.zero_crowd_doubts(values[index], day, name))
    return [each - ahead for each in values] if ahead else values


def _read_time(written: WrittenTime, options: TimeOptions, doubts: list[str]) -> _TimeColumn:
    """A date format may describe the date and the time of day together, or the column of dates alone."""
    date, clock = written
    if clock is None:
        return _read_column(date, options, doubts)
    if date.dtype.is_temporal():
        options = options._replace(date_format=None)
    elif options.date_format == _EXCEL or (options.pattern and not has_clock(options.pattern)):
        microseconds = pl.Series(date.name, _read_column(date, options, doubts).values, nan_to_null=True)
        date = microseconds.cast(pl.Int64).cast(pl.Datetime("us")).dt.date()
        options = options._replace(date_format=None)
    return _read_column(_joined_date_and_clock(date, clock), options, doubts)


def _joined_date_and_clock(date: pl.Series, clock: pl.Series) -> pl.Series:
    """One column of text, from a column of dates and a column of times of day."""
    midnight_or_point_zero = r"(?:[ T]00:00(?::00(?:\.0+)?)?|\.0)$"
    days = date.cast(pl.String).str.replace(midnight_or_point_zero, "")
    hours = clock.cast(pl.String).str.replace(r"^(\d+)\.0$", "$1")
    if hours.str.contains(r"^\d+$").all() and hours.str.contains(r"^\d{3,4}$").any():  # As 905 for 09:05.
        hours = hours.str.zfill(4).str.replace(r"^(\d\d)(\d\d)$", "$1:$2")
    return (days + " " + hours).alias(f"{date.name}+{clock.name}")


def _check_comparable(first: _TimeColumn, other: _TimeColumn) -> None:
    if other.seconds != first.seconds or other.dated != first.dated:
        raise ValueError(f"Only one of the columns {first.name!r} and {other.name!r} holds dates. Write them alike.")
    if (other.offsets is None) != (first.offsets is None):
        naive, zoned = (first, other) if first.offsets is None else (other, first)
        raise ValueError(
            f"The column {naive.name!r} has no offset from UTC, and {zoned.name!r} has. Give both one, or neither."
        )


def _read_column(column: pl.Series, options: TimeOptions, doubts: list[str]) -> _TimeColumn:
    if column.dtype == pl.Duration:
        return _TimeColumn(column.name, read_numbers(column.dt.total_microseconds()), _MICROSECOND, dated=False)
    if column.dtype.is_temporal() and column.dtype != pl.Time:
        return _from_datetimes(column)
    if not column.dtype.is_numeric():
        column = column.cast(pl.String)

    if options.pattern:
        microseconds, offsets = read_with_pattern(column, options.pattern, doubts)
        checked = checked_offsets(column, ~np.isnan(microseconds), offsets)
        return _TimeColumn(column.name, microseconds, _MICROSECOND, dated=True, offsets=checked)

    if options.date_format or _holds_numbers(column):
        return _from_numbers(column, options, doubts)
    parts = split_dates(column, doubts)
    checked = checked_offsets(column, parts.given, parts.offset)
    return _TimeColumn(column.name, parts, _MICROSECOND, dated=True, offsets=checked)


def _holds_numbers(column: pl.Series) -> bool:
    given = column.drop_nulls()
    sample = given.gather_every(1 + len(given) // _SAMPLE_ROWS).cast(pl.String)
    telling = sample.filter(~sample.str.contains(placeholders.NEVER_AMONG_DATES))
    return telling.is_empty() or telling.str.contains(_LIKE_A_NUMBER).sum() > len(telling) / 2


def _from_datetimes(column: pl.Series) -> _TimeColumn:
    offsets = None
    if getattr(column.dtype, "time_zone", None):
        offsets = read_numbers((column.dt.base_utc_offset() + column.dt.dst_offset()).dt.total_minutes())
    return _TimeColumn(column.name, read_numbers(column.dt.epoch("us")), _MICROSECOND, dated=True, offsets=offsets)


def _from_numbers(column: pl.Series, options: TimeOptions, doubts: list[str]) -> _TimeColumn:
    values = read_numbers(column)
    is_bad = column.is_not_null().to_numpy() & ~np.isfinite(values)
    if is_bad.any():
        raise bad_value_error(column, is_bad, f"is not a finite number, as other times are. {CORRECT_OR_NAME}")
    values = placeholders.without_far_numbers(values, column.name, doubts)
    if options.date_format == _EXCEL:
        microseconds = np.round((values - _EXCEL_DAY_OF_1970) * MICROSECONDS_A_DAY, -3)  # Excel keeps milliseconds.
        return _TimeColumn(column.name, microseconds, _MICROSECOND, dated=True)
    if options.time_unit is not None:
        seconds = SECONDS[options.time_unit]
        is_unix_time = bool(np.nanmin(values) * seconds > _EARLIEST_UNIX_TIME)
        return _TimeColumn(column.name, values, seconds, dated=is_unix_time)
    plain = _TimeColumn(column.name, values, seconds=None, dated=False)
    if options.date_format == _NUMBER:
        return plain

    # The user has not said what these numbers are.
    subject = f"The times in {column.name!r}"
    plain_flag = f"--date-format {_NUMBER}"
    digits = len(str(int(np.nanmax(values))))
    if digits in _YEAR_FIRST_DIGITS and (dates := _digits_as_dates(values, digits, "%Y%m%d")) is not None:
        example = dates.drop_nulls()[0]
        doubts.append(f"{subject} were read as dates, as {example}. If they are numbers, give {plain_flag}.")
        return _from_datetimes(dates.alias(column.name))
    if advice := _advice_if_dates(values):
        doubts.append(f"{subject} are taken as numbers, in the market's unit. {advice} If not, give {plain_flag}.")
    return plain


def _advice_if_dates(values: Array) -> str:
    """A sentence with the flag that reads these numbers as dates, or "" if they do not look like any."""
    least = np.nanmin(values)
    if least > _EARLIEST_UNIX_TIME:
        unit = "second" if least < _EARLIEST_UNIX_MILLISECOND else "millisecond"
        return f"If they are Unix times, give --time-unit {unit}."
    if least >= _EARLIEST_EXCEL_DAY and np.nanmax(values) <= _LATEST_EXCEL_DAY:
        return f"If they are Excel's dates, give --date-format {_EXCEL}."
    for pattern, digits in _AMBIGUOUS_FORMATS.items():
        if _digits_as_dates(values, digits, pattern) is not None:
            return f"If they are dates, give --date-format {pattern}."
    return ""


def _digits_as_dates(values: Array, digits: int, pattern: str) -> pl.Series | None:
    """The dates that these numbers spell in `pattern`, if all do. A number may have lost one leading zero."""
    given = values[~np.isnan(values)]
    if given.min() < 10 ** (digits - 2) or given.max() >= 10**digits or (given != given.round()).any():
        return None
    text = pl.Series(values, nan_to_null=True).cast(pl.Int64).cast(pl.String).str.zfill(digits)
    clock_digits = max(digits - len("YYYYMMDD"), 0)
    rest_of_clock = "0" * (len("HHMMSS") - clock_digits)
    dates = parse_with_pattern(text + rest_of_clock, pattern + "%H%M%S")
    if dates.count() == len(given) and dates.dt.year().is_between(*_PLAUSIBLE_YEARS).all():
        return dates
    return None
