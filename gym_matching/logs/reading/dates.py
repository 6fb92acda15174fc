"""Dates in text, as people and programs write them. Which part is the day is decided from all of them together."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from gym_matching.logs.reading.values import refusal
from gym_matching.support import Array

_MONTHS = {
    name: str(number) for number, name in enumerate(re.findall("...", "janfebmaraprmayjunjulaugsepoctnovdec"), 1)
}
_PART = r"\d{1,4}|[a-z]{3,9}"
_DATE = (
    rf"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?(?<a>{_PART})(?:st|nd|rd|th)?[-/.\s]+(?<b>{_PART})(?:st|nd|rd|th)?[-/.,\s]+(?<c>\d{{1,4}})"
    r"(?:(?:t|,?\s+(?:at\s+)?)(?<hour>\d{1,2})(?:[:.](?<minute>\d\d)(?:[:.](?<second>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?<half>[ap])\.?m\.?)?\s*(?<zone>z|utc|gmt)?(?:(?<sign>[+-])(?<hours>\d\d?):?(?<minutes>\d\d)?)?)?$"
)
_COMPACT_DAY = r"^(\d{4})(\d\d)(\d\d)([t\s])"
_COMPACT_CLOCK = r"t(\d\d)(\d\d)(\d\d)"
_CHUNK = 500_000
_UNREADABLE, _YEAR_FIRST, _DAY_FIRST, _MONTH_FIRST, _DAY_OR_MONTH_FIRST = range(-1, 4)
_PLACES = np.array([[0, 1, 2], [2, 1, 0], [2, 0, 1]], np.int8)  # Of the year, month and day, in each order.
_FAR_SHORTER = 10  # To take days for years makes a log 365 times as long.
MICROSECONDS_A_DAY = 864e8


class Written(NamedTuple):
    """One column."""

    text: pl.Series
    date: Array  # (rows, 3), as written.
    order: Array
    clock: Array  # Microseconds, less the offset.
    offset: Array  # Minutes ahead of UTC. NaN where none is written.

    @property
    def given(self) -> Array:
        return self.text.is_not_null().to_numpy()


def _parts(text: pl.Series) -> list[Array]:
    spread = text.str.to_lowercase().str.replace(_COMPACT_DAY, "$1-$2-$3$4").str.replace(_COMPACT_CLOCK, " $1:$2:$3")
    found = spread.str.extract_groups(_DATE).struct.unnest()

    def whole(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int32, strict=False)

    def part(name: str) -> pl.Expr:
        return whole(name).fill_null(pl.col(name).str.head(3).replace_strict(_MONTHS, default=None).cast(pl.Int32))

    hour = whole("hour").fill_null(0)
    minute = whole("minute").fill_null(0)
    half = pl.col("half")
    second = pl.col("second").str.replace(",", ".").cast(pl.Float64).fill_null(0)
    valid = (hour <= pl.when(half.is_null()).then(24).otherwise(12)) & (minute < 60) & (second < 61)
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "p"))
    sign = pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    offset = sign * (60 * whole("hours").fill_null(0) + whole("minutes").fill_null(0))
    order = (
        pl.when(~valid | part("a").is_null() | part("b").is_null())
        .then(_UNREADABLE)
        .when(pl.col("a").str.contains(r"^\d{4}$"))
        .then(_YEAR_FIRST)
        .when(whole("b").is_null())
        .then(_DAY_FIRST)
        .when(whole("a").is_null())
        .then(_MONTH_FIRST)
        .otherwise(_DAY_OR_MONTH_FIRST)
    )
    frame = found.select(
        *(part(name).fill_null(0).cast(pl.Int16).alias(name) for name in "abc"),
        order=order.cast(pl.Int8),
        clock=(60 * hour + minute - offset) * 6e7 + (second * 1e6).round(),
        offset=pl.when(pl.col("zone").is_not_null() | pl.col("sign").is_not_null()).then(offset).cast(pl.Float32),
    )
    return [frame.select("a", "b", "c").to_numpy(), *(frame[name].to_numpy() for name in ("order", "clock", "offset"))]


def written_dates(text: pl.Series) -> Written:
    chunks = (_parts(text.slice(start, _CHUNK)) for start in range(0, len(text), _CHUNK))
    found = Written(text, *map(np.concatenate, zip(*chunks, strict=True)))
    if (bad := found.given & (found.order == _UNREADABLE)).any():
        raise refusal(
            text,
            bad,
            "is not a time that can be read. Write it as 2024-03-31 14:05:09, or give --date-format (date_format=). "
            "A date and a time in two columns are named as DATE+TIME.",
        )
    zoned = ~np.isnan(found.offset)
    if zoned.any() and (bad := found.given & ~zoned).any():
        raise refusal(text, bad, "has no offset from UTC, and others have one. Give all an offset, or none.")
    return found


def _microseconds(column: Written, order: Array) -> tuple[Array, Array]:
    """From 1970, and which rows are no date of the calendar."""
    year, month, day = np.take_along_axis(column.date, _PLACES[order.clip(min=0)], axis=1).astype(np.int32).T
    months = (12 * (np.where(year < 100, (year + 31) % 100 + 1969, year) - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    bad = column.given & ((month < 1) | (month > 12) | (days.astype("M8[M]") != months))
    return np.where(column.given, days.astype(np.int64) * MICROSECONDS_A_DAY + column.clock, np.nan), bad


def _day_comes_first(columns: Sequence[Written]) -> bool:
    unsure = [column.order == _DAY_OR_MONTH_FIRST for column in columns]
    days, months = (
        any((own & (column.date[:, k] > 12)).any() for column, own in zip(columns, unsure, strict=True)) for k in (0, 1)
    )
    for column, own in zip(columns, unsure, strict=True):
        if days == months and (doubtful := own & (column.date[:, 0] != column.date[:, 1])).any():
            problem = (
                "and others put the day and the month first by turns" if days else "could be day-first or month-first"
            )
            raise refusal(
                column.text,
                doubtful,
                f"{problem}. Give --day-first or --month-first (day_first=True or False), or --date-format.",
            )
    return days


def _span(values: Sequence[Array]) -> float:
    return float(np.nanmax([np.nanmax(each) for each in values]) - np.nanmin([np.nanmin(each) for each in values]))


def _with_the_year_first(columns: Sequence[Written]) -> list[Array] | None:
    """That reading of dates such as 24-03-10, if every one allows it."""
    for column in columns:
        short = np.isin(column.order, (_DAY_FIRST, _DAY_OR_MONTH_FIRST)) & (column.date[:, 2] <= 31)
        if (column.given & ~short).any():
            return None
    readings = [_microseconds(column, np.full_like(column.order, _YEAR_FIRST)) for column in columns]
    return None if any(bad.any() for _, bad in readings) else [values for values, _ in readings]


def read_dates(columns: Sequence[Written], day_first: bool | None) -> tuple[list[Array], list[str]]:
    """Microseconds from 1970 in UTC, or as they stand, with NaN where missing. And what is in doubt."""
    chosen = _DAY_FIRST if (_day_comes_first(columns) if day_first is None else day_first) else _MONTH_FIRST
    values = []
    for column in columns:
        own, bad = _microseconds(column, np.where(column.order == _DAY_OR_MONTH_FIRST, chosen, column.order))
        if bad.any():
            raise refusal(
                column.text, bad, "is no date of the calendar. Check --day-first and --month-first (day_first=)."
            )
        values.append(own)
    if (other := _with_the_year_first(columns)) is None or _FAR_SHORTER * _span(values) < _span(other):
        return values, []
    example = columns[0].text.drop_nulls()[0]
    if day_first is None and _FAR_SHORTER * _span(other) < _span(values):
        return other, [
            f"Dates such as {example!r} were read with the year first. If that is wrong, give --date-format."
        ]
    if day_first is not None and _span(values) <= _FAR_SHORTER * _span(other):
        return values, []
    return values, [f"Dates such as {example!r} were read with the year last. If it is first, give --date-format."]
