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
_GROUPED_BY_COMMAS = r"^[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?$"
_GROUPED_BY_POINTS = r"^[+-]?[1-9]\d{0,2}(?:\.\d{3})+$"
_LEAST_WHOLE_NUMBERS = 10  # Fewer may be whole by chance, in a column of decimals.
_NUMBERED_NAME = r"^[+-]?\d+(?:[.,]\d+)?$"

CORRECT_OR_NAME = "Correct it, or name it with --missing (missing=) if it stands for no value."
"""The remedy for a value in a log that cannot be read."""


class Durations(NamedTuple):
    values: Array
    in_seconds: bool  # False for plain numbers, whose unit the column does not show.


class BadValueError(ValueError):
    """A value cannot be read. `read_log` adds its row to this error."""

    column: pl.Series
    position: int


def bad_value_error(column: pl.Series, is_bad: Array, problem: str) -> BadValueError:
    """An error that quotes the first bad value and names its column."""
    position = int(is_bad.argmax())
    error = BadValueError(f"The value {column[position]!r} in the column {column.name!r} {problem}")
    error.column = column
    error.position = position
    return error


def read_numbers(column: pl.Series) -> Array:
    """Text that is no number gives NaN. The whole column must show whether a comma is decimal or groups thousands."""
    if column.dtype != pl.String:
        return column.cast(pl.Float64).fill_null(np.nan).to_numpy()
    has_comma = column.str.contains(_NUMBER_WITH_COMMA).fill_null(False)
    if has_comma.any() and _commas_group_thousands(column, has_comma):
        column = column.str.replace_all(",", "", literal=True)
    elif has_comma.any():
        with_comma = column.filter(has_comma)
        has_points = column.str.contains(".", literal=True).any()
        may_be_decimal = with_comma.str.contains(_DECIMAL_COMMA).all() and not has_points
        if not may_be_decimal or with_comma.str.contains(_THOUSANDS_COMMA).all():
            raise bad_value_error(
                column, has_comma.to_numpy(), "has a comma that may separate thousands. Write 1234.5."
            )
    return column.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).fill_null(np.nan).to_numpy()


def _commas_group_thousands(column: pl.Series, has_comma: pl.Series) -> bool:
    """They do if each stands before three digits, and something in the column rules out a decimal comma."""
    if not column.filter(has_comma).str.contains(_GROUPED_BY_COMMAS).all():
        return False
    has_decimal_point = column.str.contains(r"\d\.\d") & ~column.str.contains(_GROUPED_BY_POINTS)
    has_two_commas = column.str.contains(r"\d,\d{3},\d")
    return bool((has_decimal_point | has_two_commas).any()) or _is_whole_below_a_thousand(column.filter(~has_comma))


def _is_whole_below_a_thousand(text: pl.Series) -> bool:
    """Whether these are many whole numbers that run into the hundreds and no further, as ungrouped ones would."""
    given = text.drop_nulls()
    if len(given) < _LEAST_WHOLE_NUMBERS:
        return False
    return given.str.contains(r"^\d{1,3}$").all() and given.str.contains(r"^[1-9]\d\d$").any()


def _refuse_grouping_points(text: pl.Series) -> None:
    """Among whole numbers such as 980, a value such as 1.250 is hardly one and a quarter."""
    is_grouped = text.str.contains(_GROUPED_BY_POINTS).fill_null(False)
    if is_grouped.any() and _is_whole_below_a_thousand(text.filter(~is_grouped)):
        raise bad_value_error(text, is_grouped.to_numpy(), "has a point that may separate thousands. Write 1234.5.")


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
        if column.dtype == pl.String:
            _refuse_grouping_points(column)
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
