"""Dates in text, as people and programs write them.

`split_dates` cuts each date into three parts, a time of day and an offset. `resolve_dates` then decides which part is
the day and which the year, from all the dates of the log together.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from gym_matching.logs.reading.placeholders import without_written_placeholders
from gym_matching.logs.reading.values import bad_value_error
from gym_matching.support import Array

MICROSECONDS_A_DAY = 864e8
MICROSECONDS_A_MINUTE = 6e7
_CHUNK_ROWS = 500_000  # A column is split in pieces, because the groups of a regular expression take much memory.

_MONTH_NAMES = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_MONTH_NUMBERS = {name: str(number) for number, name in enumerate(_MONTH_NAMES, start=1)}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
_PART = r"\d{1,4}|[a-z]{3,9}"  # A number, or the name of a month.
_ORDINAL = r"(?:st|nd|rd|th)?"
_DAY = rf"(?<a>{_PART}){_ORDINAL}[-/.\s]+(?<b>{_PART}){_ORDINAL}[-/.,\s]+(?<c>\d{{1,4}})"
_BEFORE_CLOCK = r"(?:t|,?\s+(?:at\s+)?)"
_CLOCK = r"(?<hour>\d{1,2})(?:[:.](?<minute>\d\d)(?:[:.](?<second>\d\d(?:[.,]\d+)?))?)?"
_AM_OR_PM = r"\s*(?:(?<half>[ap])\.?m\.?)?"
_OFFSET = r"\s*(?<zone>z|utc|gmt)?(?:(?<sign>[+-])(?<hours>\d\d?):?(?<minutes>\d\d)?)?"
_DATE = rf"^{_WEEKDAY}{_DAY}(?:{_BEFORE_CLOCK}{_CLOCK}{_AM_OR_PM}{_OFFSET})?$"
_COMPACT_DAY = r"^(\d{4})(\d\d)(\d\d)([t\s])"
_COMPACT_CLOCK = r"t(\d\d)(\d\d)(\d\d)"

# The order of a date's parts, as far as that date alone shows it.
_UNREADABLE = -1
_YEAR_FIRST = 0
_DAY_FIRST = 1
_MONTH_FIRST = 2
_DAY_OR_MONTH_FIRST = 3
_POSITIONS = np.array([[0, 1, 2], [2, 1, 0], [2, 0, 1]], np.int8)  # Of the year, month and day, in orders 0, 1 and 2.

_FIRST_TWO_DIGIT_YEAR = 1969  # As in POSIX, 69 is 1969 and 68 is 2068,
_NEARBY_YEARS = 10  # unless the log would jump a century between two years that are this close.
_CENTURY = 36_525 * MICROSECONDS_A_DAY  # From any day after February 1900 to the same day a hundred years later.
_FAR_SHORTER = 10  # Taking days for years makes a log 365 times as long, so this factor tells the readings apart.


class DateParts(NamedTuple):
    """One column of dates, cut into parts."""

    text: pl.Series
    date: Array  # As (rows, 3), in the order written.
    order: Array
    clock: Array  # Microseconds from midnight, less the offset.
    offset: Array  # Minutes ahead of UTC. NaN where none is written.

    @property
    def given(self) -> Array:
        """Which rows are not missing."""
        return self.text.is_not_null().to_numpy()


def split_dates(text: pl.Series, doubts: list[str]) -> DateParts:
    chunks = [_split_chunk(text.slice(start, _CHUNK_ROWS)) for start in range(0, len(text), _CHUNK_ROWS)]
    date = np.concatenate([chunk.date for chunk in chunks])
    may_be_placeholder = (date[:, 0] <= 1) & (date[:, 2] <= 1)  # The parts of what is no date at all are 0.
    parts = DateParts(
        without_written_placeholders(text, may_be_placeholder, doubts),
        date=date,
        order=np.concatenate([chunk.order for chunk in chunks]),
        clock=np.concatenate([chunk.clock for chunk in chunks]),
        offset=np.concatenate([chunk.offset for chunk in chunks]),
    )
    if (unreadable := parts.given & (parts.order == _UNREADABLE)).any():
        raise bad_value_error(
            text,
            unreadable,
            "is not a time that can be read. Write it as 2024-03-31 14:05:09, or give --date-format (date_format=). "
            "A date and a time in two columns are named as DATE+TIME, and a word for no time with --missing.",
        )
    parts.order[~parts.given] = _UNREADABLE
    return parts


def checked_offsets(text: pl.Series, given: Array, offsets: Array) -> Array | None:
    """The offsets from UTC, or None if no date has one. Raises if only some of the `given` dates have."""
    has_offset = given & ~np.isnan(offsets)
    if not has_offset.any():
        return None
    if (naive := given & ~has_offset).any():
        raise bad_value_error(text, naive, "has no offset from UTC, and others have one. Give all an offset, or none.")
    return offsets


def _integer(group: str) -> pl.Expr:
    return pl.col(group).cast(pl.Int32, strict=False)


def _integer_or_month(group: str) -> pl.Expr:
    month = pl.col(group).str.head(3).replace_strict(_MONTH_NUMBERS, default=None).cast(pl.Int32)
    return _integer(group).fill_null(month)


def _split_chunk(text: pl.Series) -> DateParts:
    separated = text.str.to_lowercase().str.replace(_COMPACT_DAY, "$1-$2-$3$4").str.replace(_COMPACT_CLOCK, " $1:$2:$3")
    groups = separated.str.extract_groups(_DATE).struct.unnest()

    written_hour = _integer("hour").fill_null(0)
    minute = _integer("minute").fill_null(0)
    second = pl.col("second").str.replace(",", ".").cast(pl.Float64).fill_null(0)
    has_24_hours = pl.col("half").is_null()
    latest_hour = pl.when(has_24_hours).then(24).otherwise(12)
    is_valid_clock = (written_hour <= latest_hour) & (minute < 60) & (second < 61)  # 60 is a leap second.
    afternoon_hours = pl.when(pl.col("half") == "p").then(12).otherwise(0)
    hour = pl.when(has_24_hours).then(written_hour).otherwise(written_hour % 12 + afternoon_hours)

    sign = pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    offset = sign * (60 * _integer("hours").fill_null(0) + _integer("minutes").fill_null(0))
    has_offset = pl.col("zone").is_not_null() | pl.col("sign").is_not_null()

    order = (
        pl.when(~is_valid_clock | _integer_or_month("a").is_null() | _integer_or_month("b").is_null())
        .then(_UNREADABLE)
        .when(pl.col("a").str.contains(r"^\d{4}$"))
        .then(_YEAR_FIRST)
        .when(_integer("b").is_null())  # The month's name is in the middle.
        .then(_DAY_FIRST)
        .when(_integer("a").is_null())
        .then(_MONTH_FIRST)
        .otherwise(_DAY_OR_MONTH_FIRST)
    )
    frame = groups.select(
        *(_integer_or_month(group).fill_null(0).cast(pl.Int16).alias(group) for group in "abc"),
        order=order.cast(pl.Int8),
        clock=(60 * hour + minute - offset) * MICROSECONDS_A_MINUTE + (second * 1e6).round(),
        offset=pl.when(has_offset).then(offset).cast(pl.Float32),
    )
    return DateParts(
        text,
        date=frame.select("a", "b", "c").to_numpy(),
        order=frame["order"].to_numpy(),
        clock=frame["clock"].to_numpy(),
        offset=frame["offset"].to_numpy(),
    )


def resolve_dates(columns: Sequence[DateParts], day_first: bool | None, doubts: list[str]) -> list[Array]:
    """Microseconds from 1970, in UTC if the dates have offsets, with NaN where a date is missing."""
    is_day_first = _infer_day_first(columns) if day_first is None else day_first
    chosen_order = _DAY_FIRST if is_day_first else _MONTH_FIRST
    values = []
    for column in columns:
        order = np.where(column.order == _DAY_OR_MONTH_FIRST, chosen_order, column.order)
        microseconds, impossible = _microseconds(column, order)
        if impossible.any():
            problem = "is no date of the calendar. Check --day-first and --month-first (day_first=)."
            raise bad_value_error(column.text, impossible, problem)
        values.append(microseconds)
    if any(_has_two_digit_years(column) for column in columns):
        values = in_one_century(values)

    # A date such as 24-03-10 may also begin with its year. The reading that gives a far shorter log is likelier.
    year_first = _read_with_year_first(columns)
    if year_first is None or _is_far_shorter(values, year_first):
        return values
    subject = f"Dates such as {columns[0].text.drop_nulls()[0]!r}"
    year_first_is_likelier = _is_far_shorter(year_first, values)
    if day_first is None and year_first_is_likelier:
        doubts.append(f"{subject} were read with the year first. If that is wrong, give --date-format.")
        return year_first
    if day_first is None or year_first_is_likelier:
        doubts.append(f"{subject} were read with the year last. If it is first, give --date-format.")
    return values


def _has_two_digit_years(column: DateParts) -> bool:
    return bool((column.given & (column.date[:, 0] < 100) & (column.date[:, 2] < 100)).any())


def in_one_century(columns: list[Array]) -> list[Array]:
    """Dates whose years had two digits. Those that run on into the years from 69 move back to the 1900s with them."""
    limit = _FIRST_TWO_DIGIT_YEAR + 100
    if not any((values >= _start_of(limit - _NEARBY_YEARS)).any() for values in columns):
        return columns
    moments = np.concatenate([values[~np.isnan(values)] for values in columns]).astype("datetime64[us]")
    years = set((np.unique(moments.astype("datetime64[Y]")).astype(int) + 1970).tolist())
    first_moved = min((year + 100 for year in years if year >= _FIRST_TWO_DIGIT_YEAR), default=limit)
    for year in sorted((year for year in years if year <= limit), reverse=True):
        if year == limit or first_moved - year <= _NEARBY_YEARS:
            first_moved = year
    start = _start_of(first_moved)
    end = _start_of(limit + 1)
    return [np.where((values >= start) & (values < end), values - _CENTURY, values) for values in columns]


def _start_of(year: int) -> float:
    return float(np.datetime64(year - 1970, "Y").astype("datetime64[us]").astype(np.int64))


def _microseconds(column: DateParts, order: Array) -> tuple[Array, Array]:
    """The microseconds from 1970 when the parts are in this order, and which rows then give an impossible date."""
    positions = _POSITIONS[order.clip(min=0)]
    year, month, day = np.take_along_axis(column.date, positions, axis=1).astype(np.int32).T
    year = np.where(year < 100, _FIRST_TWO_DIGIT_YEAR + (year - _FIRST_TWO_DIGIT_YEAR) % 100, year)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    day_is_outside_month = days.astype("datetime64[M]") != months
    impossible = column.given & ((month < 1) | (month > 12) | day_is_outside_month)
    microseconds = days.astype(np.int64) * MICROSECONDS_A_DAY + column.clock
    return np.where(column.given, microseconds, np.nan), impossible


def _infer_day_first(columns: Sequence[DateParts]) -> bool:
    """A part above 12 is the day. Raises if the dates show neither order or both, and the order matters."""

    def exceeds_12(position: int) -> bool:
        return any(((each.order == _DAY_OR_MONTH_FIRST) & (each.date[:, position] > 12)).any() for each in columns)

    first_is_day = exceeds_12(0)
    second_is_day = exceeds_12(1)
    if first_is_day != second_is_day:
        return first_is_day
    problem = (
        "and others put the day and the month first by turns" if first_is_day else "could be day-first or month-first"
    )
    remedy = "Give --day-first or --month-first (day_first=True or False), or --date-format."
    for column in columns:
        order_matters = (column.order == _DAY_OR_MONTH_FIRST) & (column.date[:, 0] != column.date[:, 1])
        if order_matters.any():
            raise bad_value_error(column.text, order_matters, f"{problem}. {remedy}")
    return first_is_day


def _read_with_year_first(columns: Sequence[DateParts]) -> list[Array] | None:
    """The microseconds if each date begins with a year of two digits, or None if some date rules that out."""
    for column in columns:
        could_end_in_day = np.isin(column.order, (_DAY_FIRST, _DAY_OR_MONTH_FIRST)) & (column.date[:, 2] <= 31)
        if (column.given & ~could_end_in_day).any():
            return None
    values = []
    for column in columns:
        microseconds, impossible = _microseconds(column, np.full_like(column.order, _YEAR_FIRST))
        if impossible.any():
            return None
        values.append(microseconds)
    return in_one_century(values)


def _is_far_shorter(one: Sequence[Array], other: Sequence[Array]) -> bool:
    return _FAR_SHORTER * _span(one) < _span(other)


def _span(columns: Sequence[Array]) -> float:
    latest = np.nanmax([np.nanmax(column) for column in columns])
    earliest = np.nanmin([np.nanmin(column) for column in columns])
    return float(latest - earliest)
