"""The time columns of a log: dates, or plain numbers that may stand for dates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from gym_matching.logs.reading.dates import MICROSECONDS_A_DAY, DateParts, resolve_dates, split_dates
from gym_matching.logs.reading.values import bad_value_error, read_numbers, without_na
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


def read_times(columns: Sequence[pl.Series], options: TimeOptions) -> Times:
    doubts: list[str] = []
    parsed = {
        index: _read_column(column, options, doubts)
        for index, column in enumerate(columns)
        if without_na(column).count() > 0
    }
    if not parsed:
        raise ValueError(f"The column {columns[0].name!r} holds no time. Check the columns.")
    first, *others = parsed.values()
    for other in others:
        _check_comparable(first, other)

    ready = {index: each.values for index, each in parsed.items() if not isinstance(each.values, DateParts)}
    in_parts = {index: each.values for index, each in parsed.items() if isinstance(each.values, DateParts)}
    if in_parts:
        dates = resolve_dates(list(in_parts.values()), options.day_first, doubts)
        ready.update(zip(in_parts, dates, strict=True))
    values = [ready[index] if index in ready else np.full(len(column), np.nan) for index, column in enumerate(columns)]

    utc_offset = None
    if first.offsets is not None:
        utc_offset = 60 * float(np.nanquantile(first.offsets, 0.5, method="lower"))
    return Times(values, first.seconds, first.dated, utc_offset, doubts)


def joined_date_and_clock(date: pl.Series, clock: pl.Series) -> pl.Series:
    """One column of text, from a column of dates and a column of times of day."""
    midnight_or_point_zero = r"(?:[ T]00:00(?::00(?:\.0+)?)?|\.0)$"
    days = without_na(date.cast(pl.String)).str.replace(midnight_or_point_zero, "")
    hours = without_na(clock.cast(pl.String)).str.replace(r"^(\d+)\.0$", "$1")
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
        column = without_na(column.cast(pl.String))

    if options.date_format is not None and options.date_format not in (_EXCEL, _NUMBER):
        dates = _parse_with_pattern(column, str(options.date_format))
        is_bad = (column.is_not_null() & dates.is_null()).to_numpy()
        if is_bad.any():
            problem = f"does not fit the date format {options.date_format!r}. Correct one of them."
            raise bad_value_error(column, is_bad, problem)
        return _from_datetimes(dates)

    sample = column.drop_nulls().gather_every(1 + len(column) // _SAMPLE_ROWS).cast(pl.String)
    if options.date_format or sample.str.contains(_LIKE_A_NUMBER).sum() > len(sample) / 2:
        return _from_numbers(column, options, doubts)
    parts = split_dates(column)
    offsets = None if np.isnan(parts.offset).all() else parts.offset
    return _TimeColumn(column.name, parts, _MICROSECOND, dated=True, offsets=offsets)


def _from_datetimes(column: pl.Series) -> _TimeColumn:
    offsets = None
    if getattr(column.dtype, "time_zone", None):
        offsets = read_numbers((column.dt.base_utc_offset() + column.dt.dst_offset()).dt.total_minutes())
    return _TimeColumn(column.name, read_numbers(column.dt.epoch("us")), _MICROSECOND, dated=True, offsets=offsets)


def _from_numbers(column: pl.Series, options: TimeOptions, doubts: list[str]) -> _TimeColumn:
    values = read_numbers(column)
    is_bad = column.is_not_null().to_numpy() & ~np.isfinite(values)
    if is_bad.any():
        raise bad_value_error(column, is_bad, "is not a finite number, as other times are. Correct it, or empty it.")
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
    dates = _parse_with_pattern(text + rest_of_clock, pattern + "%H%M%S")
    if dates.count() == len(given) and dates.dt.year().is_between(*_PLAUSIBLE_YEARS).all():
        return dates
    return None


def _parse_with_pattern(column: pl.Series, pattern: str) -> pl.Series:
    """Dates, with null where a value does not have the pattern."""
    if column.dtype.is_float() and (column == column.round()).all():
        column = column.cast(pl.Int64)
    text = column.cast(pl.String)
    if re.fullmatch("(%[YymdHMS])+", pattern):  # Such a date may have been stored as a number, without its first zero.
        digits = len(pattern) + 2 * pattern.count("Y")  # %Y has four digits, and each other field two.
        text = text.str.zfill(digits)
    try:
        return text.str.to_datetime(pattern, time_unit="us", strict=False)
    except pl.exceptions.PolarsError as error:
        reason = str(error).splitlines()[0]
        raise ValueError(
            f"The date format {pattern!r} cannot be used ({reason}). Write it as %y-%m-%d %H:%M."
        ) from None
