"""Dates in a form that the user gives as a pattern, with the fields of Python's `strptime`."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from gym_matching.logs.reading.dates import MICROSECONDS_A_MINUTE
from gym_matching.logs.reading.placeholders import without_written_placeholders
from gym_matching.logs.reading.values import bad_value_error, read_numbers
from gym_matching.support import Array

_CLOCK_FIELD = r"%[-_0]?[HIklMSTRXrcs+]"
_TWO_DIGIT_YEAR_FIELD = r"%[-_0]?[yDx]"
# A workbook's true dates, and Python's, reach us as text in these forms, whatever form the user sees.
_TRUE_DATE_PATTERNS = "%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%d", "%Y-%m-%d %H:%M:%S%.f%#z"


class PatternDates(NamedTuple):
    microseconds: Array  # From 1970, in UTC if the dates have offsets. NaN where a date is missing.
    offsets: Array  # Minutes ahead of UTC. NaN where none is written.


def has_clock(pattern: str) -> bool:
    return re.search(_CLOCK_FIELD, pattern) is not None


def has_two_digit_years(pattern: str) -> bool:
    return re.search(_TWO_DIGIT_YEAR_FIELD, pattern) is not None


def read_with_pattern(column: pl.Series, pattern: str, doubts: list[str]) -> PatternDates:
    if column.dtype.is_float() and (column == column.round()).all():
        column = column.cast(pl.Int64)
    text = column.cast(pl.String)
    first, *others = _polars_patterns(pattern)
    microseconds, offsets = _read(text, first)
    unread = text.is_not_null().to_numpy() & np.isnan(microseconds)
    for other in others:
        if unread.any():
            microseconds[unread], offsets[unread] = _read(text.filter(unread), other)
            unread &= np.isnan(microseconds)
    if unread.any():
        unread &= without_written_placeholders(text, unread, doubts).is_not_null().to_numpy()
    if unread.any():
        raise bad_value_error(
            column,
            unread,
            f"does not fit the date format {pattern!r}. Correct one of them, "
            "or name the value with --missing (missing=) if it stands for no time.",
        )
    return PatternDates(microseconds, offsets)


def parse_with_pattern(text: pl.Series, pattern: str) -> pl.Series:
    """Dates, with null where a value does not have the pattern, which is in Polars' own notation."""
    if re.fullmatch("(%[YymdHMS])+", pattern):  # Such a date may have been stored as a number, without its first zero.
        digits = len(pattern) + 2 * pattern.count("Y")  # %Y has four digits, and each other field two.
        text = text.str.zfill(digits)
    text, full_pattern = _with_minutes(text, pattern)
    try:
        return text.str.to_datetime(full_pattern, time_unit="us", strict=False)
    except pl.exceptions.PolarsError as error:
        reason = str(error).splitlines()[0]
        raise ValueError(
            f"The date format {pattern!r} cannot be used ({reason}). Write it as %y-%m-%d %H:%M."
        ) from None


def _with_minutes(text: pl.Series, pattern: str) -> tuple[pl.Series, str]:
    """Polars refuses a pattern with an hour and no minute."""
    if re.search(r"%[-_0]?[HIkl]", pattern) and not re.search(r"%[-_0]?M", pattern):
        return text + "|00", f"{pattern}|%M"
    return text, pattern


def _polars_patterns(pattern: str) -> list[str]:
    """The patterns to try in turn. For Polars, %f counts nanoseconds and %z refuses a Z."""
    own = pattern.replace(".%f", "%.f").replace("%z", "%#z")
    patterns = list(dict.fromkeys(own.replace("%f", fraction) for fraction in ("%6f", "%3f", "%9f")))
    if pattern.startswith("%Y-%d"):  # A true date could not be told from text with its day and month swapped.
        return patterns
    return [*patterns, *_TRUE_DATE_PATTERNS]


def _read(text: pl.Series, pattern: str) -> PatternDates:
    dates = parse_with_pattern(text, pattern)
    microseconds = read_numbers(dates.dt.epoch("us")).copy()
    if not getattr(dates.dtype, "time_zone", None):
        return PatternDates(microseconds, np.full(len(text), np.nan, np.float32))
    # Polars converts to UTC and forgets the offset. The date and the time of day alone are read as they are written.
    text, pattern = _with_minutes(text, pattern)
    day = text.str.to_date(pattern, strict=False).dt.epoch("us")
    clock = text.str.to_time(pattern, strict=False).cast(pl.Int64) // 1_000
    return PatternDates(microseconds, (read_numbers(day + clock) - microseconds) / MICROSECONDS_A_MINUTE)
