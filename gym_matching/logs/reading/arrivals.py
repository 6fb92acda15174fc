"""The arrivals that one `Layout` finds in a table, before their times are read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from gym_matching.logs.reading.guessing import CLOCK_ALONE, sides_in_order
from gym_matching.logs.reading.layout import Layout
from gym_matching.logs.reading.times import joined_date_and_clock
from gym_matching.logs.reading.values import lengths_of_time, names, refusal, without_na
from gym_matching.support import Array

NO_CLASS = "all"
"""The one class of a side that the log does not divide."""
_SIDES = {"demand": 0, "d": 0, "supply": 1, "s": 1}
_LOST = "lost", "abandoned", "cancelled", "canceled", "expired", "reneged"
_NOT_LOST = "matched", "waiting", "served", "answered", "completed"


class Words(NamedTuple):
    """The user's own."""

    sides: tuple[str, ...]
    lost: tuple[str, ...]


class Waiting(NamedTuple):
    """NaN where a row does not say."""

    patience: Array
    outlasted: Array | None  # How long an item waited without giving up.
    in_seconds: bool


class Arrivals(NamedTuple):
    time: pl.Series
    side: pl.Series
    name: pl.Series
    waiting: Waiting | None
    doubts: list[str]


def _time(columns: dict[int, pl.Series], layout: Layout) -> pl.Series:
    first, *second = (columns[place] for place in layout.time)
    if second:
        return joined_date_and_clock(first, second[0])
    if layout.date is not None and without_na(first.cast(pl.String)).str.contains(CLOCK_ALONE).all():
        return joined_date_and_clock(columns[layout.date], first)
    return first


def _sides(column: pl.Series, has_class: pl.Series, own_words: Sequence[str]) -> pl.Series:
    known = {word.lower(): side for side, word in enumerate(own_words)} or _SIDES
    written = without_na(names(column)).str.to_lowercase()
    side = written.replace_strict(known, default=None, return_dtype=pl.Int8)
    if (odd := side.is_null() & written.is_not_null() & has_class).any():
        seen = written.drop_nulls().unique(maintain_order=True).to_list()
        example = ",".join(sides_in_order(seen)) if len(seen) == 2 else "rider,driver"
        raise ValueError(
            f"The side {column.filter(odd)[0]!r} is neither {' nor '.join(own_words or ('demand', 'supply'))}. Correct "
            f"it in the column {column.name!r}, or name the demand and then the supply with --sides {example} (sides=)."
        )
    return side


def _lost(outcome: pl.Series, own_words: Sequence[str]) -> Array:
    written = without_na(names(outcome)).str.to_lowercase()
    if not own_words and (odd := ~written.is_in(_LOST + _NOT_LOST)).any():
        problem = "is not matched, lost or waiting. Name the words that mean lost with --lost (lost=)."
        raise refusal(outcome, odd.fill_null(False).to_numpy(), problem)
    lost = written.is_in([word.lower() for word in own_words] or _LOST).fill_null(False)
    if own_words and not lost.any():
        raise ValueError(f"No value in the column {outcome.name!r} is {' or '.join(own_words)}. Check --lost (lost=).")
    return lost.to_numpy()


def _from_waits(wait: pl.Series, outcome: pl.Series, words: Words) -> Waiting:
    """A lost item shows its patience. Any other shows only that it was longer than its wait."""
    (waits, in_seconds) = lengths_of_time(wait)
    lost = _lost(outcome, words.lost)
    if (bad := np.isinf(waits)).any():
        raise refusal(wait, bad, "is not a finite number. Correct it, or empty it.")
    known = without_na(outcome).is_not_null().to_numpy()
    return Waiting(np.where(lost, waits, np.nan), np.where(known & ~lost, waits, np.nan), in_seconds)


def _waiting(found: dict[str, pl.Series], words: Words, asked_for: bool, doubts: list[str]) -> Waiting | None:
    """Waits that nobody `asked_for` may be columns of another meaning, so they cannot make the log unreadable."""
    shown = None
    try:
        if "wait" in found and "outcome" in found:
            shown = _from_waits(found["wait"], found["outcome"], words)
        elif "wait" in found or words.lost or (asked_for and "outcome" in found):
            raise ValueError("Waits need a column of waits and one of outcomes. Name them with --column (columns=).")
    except ValueError as error:
        if asked_for:
            raise
        doubts.append(f"Its waits play no part. {error}")
    if "patience" not in found:
        return shown
    patience, in_seconds = lengths_of_time(found["patience"])
    if shown is None:
        return Waiting(patience, None, in_seconds)
    if shown.in_seconds != in_seconds:
        raise ValueError(
            f"The columns {found['patience'].name!r} and {found['wait'].name!r} differ in form. Write them alike."
        )
    unknown = np.isnan(patience)
    assert shown.outlasted is not None
    return Waiting(np.where(unknown, shown.patience, patience), np.where(unknown, shown.outlasted, np.nan), in_seconds)


def arrivals_in(columns: dict[int, pl.Series], layout: Layout, words: Words, waits_asked_for: bool) -> Arrivals:
    time = _time(columns, layout)
    found = {role: columns[place] for role, place in layout.others.items()}
    name = names(found["class"]) if "class" in found else pl.repeat(None, len(time), dtype=pl.String, eager=True)
    if layout.side is None:
        side = _sides(found["side"], name.is_not_null() | (not name.count()), words.sides)
    else:
        side = pl.repeat(layout.side, len(time), dtype=pl.Int8, eager=True)
    for number in (0, 1) if name.has_nulls() else ():
        own = (side == number).fill_null(False)
        if not name.filter(own).count():
            name = name.set(own, NO_CLASS)
    doubts: list[str] = []
    return Arrivals(time, side, name, _waiting(found, words, waits_asked_for, doubts), doubts)
