"""Reading a column as numbers, as durations or as names. A missing number or duration becomes NaN."""

from typing import NamedTuple

import numpy as np
import polars as pl

from gym_matching.support import Array

# Whole days are written out by Python and pandas. A workbook that shows only hours makes them a date in January 1900.
_DAYS = r"(?:(?<days>\d+) days?,? |1900-01-(?<january>\d\d) )?"
_MIDNIGHT_IN_JANUARY = r"^(1900-01-\d\d)$"
_HOURS_MINUTES_SECONDS = rf"^{_DAYS}(?<hours>\d+):(?<minutes>[0-5]\d):(?<seconds>[0-5]\d(?:\.\d+)?)$"
_NUMBER_WITH_COMMA = r"^[+-]?[\d.]+,[\d,.]+$"
_DECIMAL_COMMA = r"^[+-]?\d+,\d+$"
_THOUSANDS_COMMA = r"^[+-]?[1-9]\d{0,2},\d{3}$"
_NUMBERED_NAME = r"^[+-]?\d+(?:[.,]\d+)?$"

CORRECT_OR_NAME = "Correct it, or name it with --missing (missing=) if it stands for no value."
"""The remedy for a value in a log that cannot be read."""


class Durations(NamedTuple):
    values: Array
    in_seconds: bool  # False for plain numbers, whose unit the column does not show.


def bad_value_error(column: pl.Series, is_bad: Array, problem: str) -> ValueError:
    """An error that quotes the first bad value and names its column."""
    return ValueError(f"The value {column[int(is_bad.argmax())]!r} in the column {column.name!r} {problem}")


def read_numbers(column: pl.Series) -> Array:
    """Text that is no number gives NaN. A comma is a decimal comma, and is refused if it could separate thousands."""
    if column.dtype != pl.String:
        return column.cast(pl.Float64).fill_null(np.nan).to_numpy()
    has_comma = column.str.contains(_NUMBER_WITH_COMMA).fill_null(False)
    if has_comma.any():
        with_comma = column.filter(has_comma)
        has_points = column.str.contains(".", literal=True).any()
        may_be_decimal = with_comma.str.contains(_DECIMAL_COMMA).all() and not has_points
        if not may_be_decimal or with_comma.str.contains(_THOUSANDS_COMMA).all():
            raise bad_value_error(
                column, has_comma.to_numpy(), "has a comma that may separate thousands. Write 1234.5."
            )
    return column.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).fill_null(np.nan).to_numpy()


def read_finite_numbers(column: pl.Series) -> Array:
    values = read_numbers(column)
    is_bad = column.is_not_null().to_numpy() & ~np.isfinite(values)
    if is_bad.any():
        raise bad_value_error(column, is_bad, "is not a finite number. Correct it, or empty it.")
    return values


def read_durations(column: pl.Series) -> Durations:
    """From a column of durations, of times such as 0:01:30, or of plain numbers."""
    if column.dtype == pl.Time:
        column = column.cast(pl.String)
    if column.dtype == pl.Duration:
        durations = Durations(read_numbers(column.dt.total_microseconds()) / 1e6, in_seconds=True)
    elif column.dtype == pl.String and column.str.contains(_HOURS_MINUTES_SECONDS).any():
        durations = Durations(_seconds_of(column), in_seconds=True)
    else:
        durations = Durations(read_numbers(column), in_seconds=False)
    is_bad = column.is_not_null().to_numpy() & ~(durations.values >= 0)  # NaN counts as bad, too.
    if is_bad.any():
        form = "a time such as 0:01:30, as others are" if durations.in_seconds else "a number, zero or more"
        raise bad_value_error(column, is_bad, f"is not {form}. {CORRECT_OR_NAME}")
    return durations


def _seconds_of(text: pl.Series) -> Array:
    if text.str.starts_with("1900-").any():
        text = text.str.replace(_MIDNIGHT_IN_JANUARY, "$1 0:00:00")
    parts = text.str.extract_groups(_HOURS_MINUTES_SECONDS).struct.unnest().cast(pl.Float64)
    hours = 24 * pl.coalesce("days", "january", 0) + pl.col("hours")
    return read_numbers(parts.select(3600 * hours + 60 * pl.col("minutes") + pl.col("seconds")).to_series())


def read_names(column: pl.Series) -> pl.Series:
    text = column.cast(pl.String)
    written = text.drop_nulls().unique()
    meant = written.str.normalize("NFC")
    if written.str.contains(_NUMBERED_NAME).all():  # One missing value makes a program export 7 as 7.0.
        meant = meant.str.replace(r"[.,]0+$", "")
    if meant.equals(written):
        return text
    return text.replace_strict(written, meant, default=None, return_dtype=pl.String)
