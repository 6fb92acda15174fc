"""The time columns of a log: dates, or plain numbers that may stand for dates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from gym_matching.logs.reading.dates import MICROSECONDS_A_DAY, Written, read_dates, written_dates
from gym_matching.logs.reading.values import numbers, refusal, without_na
from gym_matching.model.log import SECONDS
from gym_matching.support import Array

EXCEL = "excel"
NUMBER = "number"
"""The values of `date_format` that are no pattern."""
_EXCEL_1970 = 25_569
_LIKE_EXCEL = 20_000, 60_000  # From 1954 to 2064.
_LIKE_UNIX_TIME = 5e8  # From 1985.
_SAMPLE = 1_000


class TimeOptions(NamedTuple):
    day_first: bool | None
    date_format: str | None
    time_unit: str | None


class Times(NamedTuple):
    """Of each column, with NaN where missing. Dates are in microseconds, which a float holds exactly."""

    values: list[Array]
    seconds: float | None  # What one of them lasts. None if they count in the market's unit.
    dated: bool  # Whether they count from 1970.
    utc_offset: float | None  # In seconds: the usual one of the first column, if it has any.
    doubts: list[str]


class _Column(NamedTuple):
    name: str
    values: Array | Written
    seconds: float | None
    dated: bool
    offsets: Array | None = None  # In minutes.


def joined_date_and_clock(date: pl.Series, clock: pl.Series) -> pl.Series:
    days = without_na(date.cast(pl.String)).str.replace(r"(?:[ T]00:00(?::00(?:\.0+)?)?|\.0)$", "")
    hours = without_na(clock.cast(pl.String)).str.replace(r"^(\d+)\.0$", "$1")
    if hours.str.contains(r"^\d+$").all() and hours.str.contains(r"^\d{3,4}$").any():  # As 905 for 09:05.
        hours = hours.str.zfill(4).str.replace(r"^(\d\d)(\d\d)$", "$1:$2")
    return (days + " " + hours).alias(f"{date.name}+{clock.name}")


def _by_pattern(column: pl.Series, pattern: str) -> pl.Series:
    """Null where a value does not fit."""
    whole = column.dtype.is_float() and (column == column.round()).all()
    text = (column.cast(pl.Int64) if whole else column).cast(pl.String)
    if re.fullmatch("(%[YymdHMS])+", pattern):  # A number has lost the zero that it began with.
        text = text.str.zfill(len(pattern) + 2 * pattern.count("Y"))
    try:
        return text.str.to_datetime(pattern, time_unit="us", strict=False)
    except pl.exceptions.PolarsError as error:
        reason = str(error).splitlines()[0]
        raise ValueError(
            f"The date format {pattern!r} cannot be used ({reason}). Write it as %y-%m-%d %H:%M."
        ) from None


def _of_dates(column: pl.Series) -> _Column:
    offsets = None
    if getattr(column.dtype, "time_zone", None):
        offsets = numbers((column.dt.base_utc_offset() + column.dt.dst_offset()).dt.total_minutes())
    return _Column(column.name, numbers(column.dt.epoch("us")), 1e-6, True, offsets)


def _as_digits_of_dates(values: Array, digits: int, pattern: str) -> pl.Series | None:
    """The dates that these numbers spell, with zeros added on the left up to `digits`, if all of them do."""
    given = values[~np.isnan(values)]
    if given.min() < 10 ** (digits - 2) or given.max() >= 10**digits or (given != given.round()).any():
        return None
    text = pl.Series(values, nan_to_null=True).cast(pl.Int64).cast(pl.String).str.zfill(digits)
    dates = _by_pattern(text + "000000"[max(digits - 8, 0) :], pattern + "%H%M%S")
    years = dates.dt.year()
    return dates if dates.count() == len(given) and years.is_between(1900, 2100).all() else None


def _of_numbers(column: pl.Series, options: TimeOptions, doubts: list[str]) -> _Column:
    if (bad := column.is_not_null().to_numpy() & ~np.isfinite(values := numbers(column))).any():
        raise refusal(column, bad, "is not a finite number, as other times are. Correct it, or empty it.")
    if options.date_format == EXCEL:
        return _Column(column.name, np.round((values - _EXCEL_1970) * MICROSECONDS_A_DAY, -3), 1e-6, True)
    least = np.nanmin(values)
    most = np.nanmax(values)
    if options.time_unit is not None:
        seconds = SECONDS[options.time_unit]
        return _Column(column.name, values, seconds, bool(least * seconds > _LIKE_UNIX_TIME))
    if options.date_format == NUMBER:
        return _Column(column.name, values, None, False)
    about = f"The times in {column.name!r}"
    plain = f"--date-format {NUMBER}"
    digits = len(str(int(most)))
    if digits in (8, 10, 12, 14) and (dates := _as_digits_of_dates(values, digits, "%Y%m%d")) is not None:
        doubts.append(f"{about} were read as dates, as {dates.drop_nulls()[0]}. If they are numbers, give {plain}.")
        return _of_dates(dates.alias(column.name))
    spelled = ((6, "%y%m%d"), (6, "%d%m%y"), (6, "%m%d%y"), (8, "%d%m%Y"), (8, "%m%d%Y"))
    meant = next(
        (
            f"dates, give --date-format {form}"
            for width, form in spelled
            if _as_digits_of_dates(values, width, form) is not None
        ),
        "",
    )
    if _LIKE_EXCEL[0] <= least and most <= _LIKE_EXCEL[1]:
        meant = f"Excel's dates, give --date-format {EXCEL}"
    if least > _LIKE_UNIX_TIME:
        meant = f"Unix times, give --time-unit {'second' if least < 100 * _LIKE_UNIX_TIME else 'millisecond'}"
    if meant:
        doubts.append(f"{about} are taken as numbers, in the market's unit. If they are {meant}. If not, give {plain}.")
    return _Column(column.name, values, None, False)


def _column(column: pl.Series, options: TimeOptions, doubts: list[str]) -> _Column:
    if column.dtype == pl.Duration:
        return _Column(column.name, numbers(column.dt.total_microseconds()), 1e-6, False)
    if column.dtype.is_temporal() and column.dtype != pl.Time:
        return _of_dates(column)
    column = column if column.dtype.is_numeric() else without_na(column.cast(pl.String))
    if options.date_format not in (None, EXCEL, NUMBER):
        dates = _by_pattern(column, str(options.date_format))
        if (bad := (column.is_not_null() & dates.is_null()).to_numpy()).any():
            raise refusal(column, bad, f"does not fit the date format {options.date_format!r}. Correct one of them.")
        return _of_dates(dates)
    some = column.drop_nulls().gather_every(1 + len(column) // _SAMPLE).cast(pl.String)
    if options.date_format or some.str.contains(r"^[+-]?[\d,]*\.?[\d,]*(?:[eE][+-]?\d+)?$").sum() > len(some) / 2:
        return _of_numbers(column, options, doubts)
    written = written_dates(column)
    return _Column(column.name, written, 1e-6, True, None if np.isnan(written.offset).all() else written.offset)


def read_times(columns: Sequence[pl.Series], options: TimeOptions) -> Times:
    doubts: list[str] = []
    filled = [without_na(column).count() > 0 for column in columns]
    found = [_column(column, options, doubts) for column, has_any in zip(columns, filled, strict=True) if has_any]
    if not found:
        raise ValueError(f"The column {columns[0].name!r} holds no time. Check the columns.")
    first = found[0]
    for other in found[1:]:
        if (other.seconds, other.dated) != (first.seconds, first.dated):
            raise ValueError(
                f"Only one of the columns {first.name!r} and {other.name!r} holds dates. Write them alike."
            )
        if (other.offsets is None) != (first.offsets is None):
            bare, zoned = (first, other) if first.offsets is None else (other, first)
            raise ValueError(
                f"The column {bare.name!r} has no offset from UTC, and {zoned.name!r} has. Give both one, or neither."
            )
    written = [each.values for each in found if isinstance(each.values, Written)]
    dates, more_doubts = read_dates(written, options.day_first) if written else ([], [])
    read = [dates.pop(0) if isinstance(each.values, Written) else each.values for each in found]
    values = [
        read.pop(0) if has_any else np.full(len(column), np.nan)
        for column, has_any in zip(columns, filled, strict=True)
    ]
    usual = None if first.offsets is None else 60 * float(np.nanquantile(first.offsets, 0.5, method="lower"))
    return Times(values, first.seconds, first.dated, usual, doubts + more_doubts)
