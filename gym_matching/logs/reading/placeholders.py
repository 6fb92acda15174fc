"""Times that stand for "never", such as 1900-01-01, −1, or 0:00:00 for a call that was not served.

Each of them can also be a true time. So it counts as missing only where the rest of the log shows that it is not one:
it lies far outside the log, or it ends a row before that row begins. Any other crowd at such a time gets a doubt.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from gym_matching.logs.reading.cells import emptied
from gym_matching.support import Array

_ZERO_DATE = r"000[01][-/.]0?[01][-/.]0?[01]|0?[01][-/.]0?[01][-/.]000[01]"
NEVER_AMONG_DATES = rf"^(?:(?:0+|-1)(?:\.0)?$|0?0:00(?::00)?$|(?:{_ZERO_DATE})(?:\D|$))"
"""What programs write for no date, and is no date of any log."""

# The first and the last days of common calendars.
_NEVER_DATES = np.array(
    [
        *("0001-01-01", "1601-01-01", "1753-01-01", "1899-12-30", "1900-01-01", "1901-01-01", "1904-01-01"),
        *("1970-01-01", "2099-12-31", "2999-12-31", "9999-01-01", "9999-12-31"),
    ],
    "datetime64[us]",
).astype(float)
_DAY = 864e8  # In microseconds, as those dates are.
_YEAR = 365 * _DAY
_NEVER_NUMBERS = 0, -1, -9, -99, -999, -9999
_LEAST_DATE_NUMBER = 10_000  # Unix times, Excel's dates and dates written as digits are all larger.

_LEAST_CROWD = 5  # A crowd at one time has this many arrivals,
_LEAST_CROWD_SHARE = 0.002  # this share of its column,
_CROWD_FACTOR = 5  # and this many times the arrivals that other times have.
_ORDERED_SHARE = 0.9  # Rows run from the demand's time to the supply's if this share of them do.


def without_written_placeholders(text: pl.Series, candidates: Array, doubts: list[str]) -> pl.Series:
    """A column of dates in text, with null for each of the `candidates` that is `NEVER_AMONG_DATES`."""
    is_never = candidates.copy()
    is_never[candidates] = text.filter(candidates).str.contains(NEVER_AMONG_DATES).fill_null(False).to_numpy()
    if not is_never.any():
        return text
    doubts.append(_never_doubt(text.name, is_never, f"such as {text[int(is_never.argmax())]!r}"))
    return emptied(text, pl.Series(is_never))


def without_far_numbers(values: Array, name: str, doubts: list[str]) -> Array:
    """With NaN for each 0 or −1 among numbers that are large enough to be dates."""
    if np.nanmin(values) > 0:
        return values
    is_never = np.isin(values, _NEVER_NUMBERS)
    others = values[~is_never & ~np.isnan(values)]
    if not is_never.any() or len(others) < _LEAST_CROWD or others.min() < max(_LEAST_DATE_NUMBER, 2 * np.ptp(others)):
        return values
    doubts.append(_never_doubt(name, is_never, f"such as {values[is_never][0]:g}"))
    return np.where(is_never, np.nan, values)


def without_far_dates(columns: Sequence[Array], names: Sequence[str], doubts: list[str]) -> list[Array]:
    """Microseconds from 1970, with NaN for each first or last day of a calendar that is over a year outside the log."""
    earliest = min(np.fmin.reduce(values, initial=np.inf) for values in columns)
    latest = max(np.fmax.reduce(values, initial=-np.inf) for values in columns)
    reach = 2 * _DAY  # Allows for any time of day in any zone.
    dates = _NEVER_DATES[(earliest - reach < _NEVER_DATES) & (latest + reach > _NEVER_DATES)]
    if not len(dates):
        return list(columns)
    suspects = [np.any([abs(values - date) < reach for date in dates], axis=0) for values in columns]
    others = np.concatenate([values[~own & ~np.isnan(values)] for values, own in zip(columns, suspects, strict=True)])
    if not len(others):
        return list(columns)
    cleared = []
    for values, name, is_suspect in zip(columns, names, suspects, strict=True):
        is_never = is_suspect & ((values < others.min() - _YEAR) | (values > others.max() + _YEAR))
        if is_never.any():
            example = np.datetime64(int(values[is_never][0] // _DAY), "D")
            doubts.append(_never_doubt(name, is_never, f"such as {example}"))
        cleared.append(np.where(is_never, np.nan, values))
    return cleared


def without_zero_ends(starts: Array, ends: Array, day: float | None, name: str, doubts: list[str]) -> Array:
    """The later times of rows that hold two, with NaN for each zero that comes before its row's start.

    Times are on the log's own clock. `day` is the length of a day if they are dates, whose zero is midnight.
    """
    is_early = ends < starts
    if not is_early.any():
        return ends
    is_zero = _is_zero(ends, day)
    lengths = (ends - starts)[~is_zero]
    lengths = lengths[~np.isnan(lengths)]
    if not len(lengths) or np.mean(lengths >= 0) < _ORDERED_SHARE:
        return ends
    is_never = is_zero & is_early
    if day is not None:  # A row that starts late in the evening may truly end at midnight.
        is_never &= ends + day - starts > lengths.max()
    if not is_never.any():
        return ends
    zero = "at midnight" if day else f"such as {ends[is_never][0]:g}"
    doubts.append(_never_doubt(name, is_never, f"{zero} and before their row's other time"))
    return np.where(is_never, np.nan, ends)


def without_crowd_below_zero(values: Array, name: str, doubts: list[str]) -> Array:
    """Plain numbers, with NaN for a −1 that many rows have, where no other time is negative."""
    least = np.fmin.reduce(values, initial=0)
    if least == 0 or least not in _NEVER_NUMBERS:
        return values
    is_never = values == least
    others = values[values > least]
    if not _is_crowd(int(is_never.sum()), others) or others.min() < 0:
        return values
    doubts.append(_never_doubt(name, is_never, f"such as {least:g}"))
    return np.where(is_never, np.nan, values)


def zero_crowd_doubts(values: Array, day: float | None, name: str) -> list[str]:
    """About a crowd at exactly midnight, or at a plain 0. It may be a true batch, so it stays in the log."""
    is_zero = _is_zero(values, day) if day else values == 0
    count = int(np.count_nonzero(is_zero))
    if count < max(_LEAST_CROWD, _LEAST_CROWD_SHARE * len(values)):
        return []
    others = values[~is_zero & ~np.isnan(values)]
    if day:
        others = others - np.floor(others / day) * day
    if not _is_crowd(count, others):
        return []
    return [
        f"{count:,} times in {name!r} are exactly {'midnight' if day else 0}, far more than at other times, which "
        "makes a rush there. If that stands for no time, name it with --missing (missing=), or empty those cells."
    ]


def _is_zero(values: Array, day: float | None) -> Array:
    if day is None:
        return np.isin(values, _NEVER_NUMBERS)
    days = values / day
    return np.asarray(days == np.floor(days))


def _is_crowd(count: int, others: Array) -> bool:
    """Whether `count` is far above the number of the other times that share one value."""
    if count < _LEAST_CROWD or not len(others):
        return False
    shared = pl.Series(others).unique_counts().to_numpy().astype(float)
    return bool(count > _CROWD_FACTOR * (shared @ shared) / len(others))


def _never_doubt(name: str, is_never: Array, described: str) -> str:
    return (
        f"{np.count_nonzero(is_never):,} times in {name!r}, {described}, are taken to mean that nobody arrived. "
        "Name such values with --missing (missing=) to end this warning."
    )
