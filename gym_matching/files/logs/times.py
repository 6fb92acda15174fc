"""Times as people and programs write them."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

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
_COMPACT = r"^(\d{4})(\d\d)(\d\d)t(\d\d):?(\d\d):?(\d\d)"
_CHUNK = 500_000


class Times(NamedTuple):
    values: Array  # NaN where missing. Dates are in microseconds, which a float holds exactly.
    dated: bool


class _Parts(NamedTuple):
    date: Array  # (rows, 3), as written.
    order: Array  # 0 year first, 1 day first, 2 month first, 3 either of those, and −1 for no date.
    clock: Array  # Microseconds, less the offset.
    zoned: Array


def _refuse(text: pl.Series, rows: Array, problem: str) -> ValueError:
    return ValueError(f"The value {text[int(rows.argmax())]!r} in the column {text.name!r} {problem}")


def numbers(text: pl.Series) -> Array:
    """NaN where a value is missing or no number. A comma is a decimal comma, unless it could separate thousands."""
    if text.dtype != pl.String:
        return text.cast(pl.Float64).fill_null(np.nan).to_numpy()
    if (commas := text.str.contains(r"^[+-]?[\d.]+,[\d,.]+$").fill_null(False)).any():
        plain = (
            text.filter(commas).str.contains(r"^[+-]?\d+,\d+$").all() and not text.str.contains(".", literal=True).any()
        )
        if not plain or text.filter(commas).str.contains(r"^[+-]?[1-9]\d{0,2},\d{3}$").all():
            raise _refuse(text, commas.to_numpy(), "has a comma that may separate thousands. Write 1234.5.")
    return text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).fill_null(np.nan).to_numpy()


def _parts(text: pl.Series) -> _Parts:
    found = text.str.to_lowercase().str.replace(_COMPACT, "$1-$2-$3 $4:$5:$6").str.extract_groups(_DATE).struct.unnest()

    def whole(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int32, strict=False)

    def part(name: str) -> pl.Expr:
        return whole(name).fill_null(pl.col(name).str.head(3).replace_strict(_MONTHS, default=None).cast(pl.Int32))

    hour, half = whole("hour").fill_null(0), pl.col("half")
    second = pl.col("second").str.replace(",", ".").cast(pl.Float64).fill_null(0)
    valid = (
        (hour <= pl.when(half.is_null()).then(24).otherwise(12)) & (whole("minute").fill_null(0) < 60) & (second < 61)
    )
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "p"))
    offset = (60 * whole("hours").fill_null(0) + whole("minutes").fill_null(0)) * pl.when(pl.col("sign") == "-").then(
        -1
    ).otherwise(1)
    order = (
        pl.when(~valid | part("a").is_null() | part("b").is_null())
        .then(-1)
        .when(pl.col("a").str.contains(r"^\d{4}$"))
        .then(0)
    )
    frame = found.select(
        *(part(name).fill_null(0).alias(name) for name in "abc"),
        order=order.when(whole("b").is_null()).then(1).when(whole("a").is_null()).then(2).otherwise(3).cast(pl.Int8),
        clock=((60 * hour + whole("minute").fill_null(0) - offset) * 6e7 + (second * 1e6).round()),
        zoned=pl.col("zone").is_not_null() | pl.col("sign").is_not_null(),
    )
    return _Parts(
        frame.select("a", "b", "c").to_numpy().astype(np.int16),
        *(frame[name].to_numpy() for name in _Parts._fields[1:]),
    )


def _day_first(text: pl.Series, parts: _Parts) -> bool:
    unsure, (first, second, _) = parts.order == 3, parts.date.T
    days, months = (unsure & (first > 12)).any(), (unsure & (second > 12)).any()
    if days == months and (doubtful := unsure & (first != second)).any():
        problem = (
            "and others put the day first and the month first by turns" if days else "could be day-first or month-first"
        )
        raise _refuse(text, doubtful, f"{problem}. Give --day-first or --month-first (day_first=True or False).")
    return bool(days)


def read_times(column: pl.Series, day_first: bool | None) -> Times:
    if column.dtype.is_temporal() and column.dtype != pl.Time:
        micros = column.dt.total_microseconds() if column.dtype == pl.Duration else column.dt.epoch("us")
        return Times(numbers(micros), True)
    column, given = column if column.dtype.is_numeric() else column.cast(pl.String), column.is_not_null().to_numpy()
    if column.dtype != pl.String or not np.isnan(numbers(column.drop_nulls().head(1))).any():
        if (bad := given & ~np.isfinite(values := numbers(column))).any():
            raise _refuse(column, bad, "is not a finite number, as other times are. Correct it, or empty it.")
        return Times(values, False)
    chunks = (_parts(column.slice(start, _CHUNK)) for start in range(0, len(column), _CHUNK))
    parts = _Parts(*map(np.concatenate, zip(*chunks, strict=True)))
    if (bad := given & (parts.order < 0)).any():
        raise _refuse(column, bad, "is not a time that can be read. Write it as 2024-03-31 14:05:09, or as a number.")
    if parts.zoned[given].any() and (bad := given & ~parts.zoned).any():
        raise _refuse(column, bad, "has no offset from UTC, and others have one. Give all an offset, or none.")
    order = np.where(
        parts.order == 3, 1 if (_day_first(column, parts) if day_first is None else day_first) else 2, parts.order
    )
    places = np.array([[0, 1, 2], [2, 1, 0], [2, 0, 1]], np.int8)[order.clip(min=0)]
    year, month, day = np.take_along_axis(parts.date, places, axis=1).astype(np.int32).T
    months = (12 * (np.where(year < 100, (year + 31) % 100 + 1969, year) - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    if (bad := given & ((month < 1) | (month > 12) | (days.astype("M8[M]") != months))).any():
        raise _refuse(column, bad, "is no date of the calendar. Check --day-first and --month-first (day_first=).")
    return Times(np.where(given, days.astype(np.int64) * 864e8 + parts.clock, np.nan), True)
