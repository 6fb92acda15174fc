"""Numbers, names and lengths of time in a column."""

import numpy as np
import polars as pl

from gym_matching.support import Array

_CLOCK = r"^(?<hours>\d+):(?<minutes>[0-5]\d):(?<seconds>[0-5]\d(?:\.\d+)?)$"


def refusal(column: pl.Series, rows: Array, problem: str) -> ValueError:
    return ValueError(f"The value {column[int(rows.argmax())]!r} in the column {column.name!r} {problem}")


def without_na(column: pl.Series) -> pl.Series:
    """R writes NA for nothing."""
    if column.dtype != pl.String or not (missing := column == "NA").any():
        return column
    return column.set(missing.fill_null(False), None)


def numbers(text: pl.Series) -> Array:
    """NaN where a value is missing or no number. A comma is a decimal comma, unless it could separate thousands."""
    if text.dtype != pl.String:
        return text.cast(pl.Float64).fill_null(np.nan).to_numpy()
    if (commas := text.str.contains(r"^[+-]?[\d.]+,[\d,.]+$").fill_null(False)).any():
        with_commas = text.filter(commas)
        plain = with_commas.str.contains(r"^[+-]?\d+,\d+$").all() and not text.str.contains(".", literal=True).any()
        if not plain or with_commas.str.contains(r"^[+-]?[1-9]\d{0,2},\d{3}$").all():
            raise refusal(text, commas.to_numpy(), "has a comma that may separate thousands. Write 1234.5.")
    return text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).fill_null(np.nan).to_numpy()


def finite_numbers(column: pl.Series) -> Array:
    """NaN where a value is missing."""
    column = without_na(column)
    if (bad := column.is_not_null().to_numpy() & ~np.isfinite(values := numbers(column))).any():
        raise refusal(column, bad, "is not a finite number. Correct it, or empty it.")
    return values


def lengths_of_time(column: pl.Series) -> tuple[Array, bool]:
    """NaN where missing, and whether they are seconds: from a duration, or from hours, minutes and seconds."""
    column = without_na(column.cast(pl.String) if column.dtype == pl.Time else column)
    if column.dtype == pl.Duration:
        values = numbers(column.dt.total_microseconds()) / 1e6
        in_seconds = True
    elif in_seconds := column.dtype == pl.String and bool(column.str.contains(_CLOCK).any()):
        hours, minutes, seconds = map(numbers, column.str.extract_groups(_CLOCK).struct.unnest())
        values = 3600 * hours + 60 * minutes + seconds
    else:
        values = numbers(column)
    if (bad := column.is_not_null().to_numpy() & ~(values >= 0)).any():
        form = "a time such as 0:01:30, as others are" if in_seconds else "a number, zero or more"
        raise refusal(column, bad, f"is not {form}. Correct it, or empty it.")
    return values, in_seconds


def names(column: pl.Series) -> pl.Series:
    """Numbered classes lose the ".0" that a gap in their column gave them. NA is a name only among other codes."""
    text = column.cast(pl.String)
    written = text.drop_nulls().unique()
    others = written.filter(written != "NA")
    meant = written.str.normalize("NFC")
    if others.str.contains(r"^[+-]?\d+(?:[.,]\d+)?$").all():
        meant = meant.str.replace(r"[.,]0+$", "")
    if not len(others) or not others.str.contains(r"^[A-Z]{2,5}$").all():
        meant = without_na(meant)
    return text if meant.equals(written) else text.replace_strict(written, meant, default=None, return_dtype=pl.String)
