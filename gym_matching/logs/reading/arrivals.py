"""The arrivals in a table: each row's side, class and waiting time, and its time as it is written."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from gym_matching.logs.reading.guessing import TIME_OF_DAY, demand_word_first
from gym_matching.logs.reading.layout import DEMAND, SUPPLY, Layout
from gym_matching.logs.reading.opening import Table, tidy_columns
from gym_matching.logs.reading.options import ReadOptions
from gym_matching.logs.reading.times import joined_date_and_clock
from gym_matching.logs.reading.values import bad_value_error, read_durations, read_names, without_na
from gym_matching.support import Array

_ONLY_CLASS = "all"  # The one class of a side that the log does not divide.
_SIDE_WORDS = {"demand": DEMAND, "d": DEMAND, "supply": SUPPLY, "s": SUPPLY}
_LOST_WORDS = "lost", "abandoned", "cancelled", "canceled", "expired", "reneged"
_NOT_LOST_WORDS = "matched", "waiting", "served", "answered", "completed"


class Waiting(NamedTuple):
    """What each row shows of its item's patience. NaN stands where it shows nothing."""

    patience: Array
    outlasted: Array | None  # How long an item waited without abandoning. Its patience was longer.
    in_seconds: bool


class Arrivals(NamedTuple):
    """The arrivals of one layout, one for each row of its table."""

    time: pl.Series
    side: pl.Series
    class_name: pl.Series
    waiting: Waiting | None


class TableContents(NamedTuple):
    arrivals: list[Arrivals]  # For each layout.
    unread: dict[str, int]  # Counts of the arrivals elsewhere in the file, by where they are.
    doubts: list[str]
    sided: bool


def read_arrivals(table: Table, layouts: list[Layout], options: ReadOptions) -> TableContents:
    if options.sides and all(layout.side is not None for layout in layouts):
        raise ValueError("--sides names the words in a column of sides, and none is read. Leave it out.")
    columns = tidy_columns(table, [index for layout in layouts for index in layout.indices])
    doubts = list(table.doubts)
    if len(layouts) > 1:
        doubts += _unprefixed_column_doubts(table, layouts[DEMAND], options)
    arrivals = [_read_layout(columns, layout, options, doubts) for layout in layouts]
    unread = {where: rows * len(layouts) for where, rows in table.unread.items()}
    return TableContents(arrivals, unread, doubts, layouts[0].sided)


def _unprefixed_column_doubts(table: Table, demand: Layout, options: ReadOptions) -> list[str]:
    """In a row that holds both sides, a column named only "wait" or "patience" could be meant for either."""
    doubts = []
    for role in "patience", "wait":
        if role in demand.by_role and role not in (options.columns or {}):
            header = table.headers[demand.by_role[role]]
            if "demand" not in header.lower():
                doubts.append(
                    f"The column {header!r} is taken as the demand's. Name it demand_{role} or supply_{role}."
                )
    return doubts


def _read_layout(columns: dict[int, pl.Series], layout: Layout, options: ReadOptions, doubts: list[str]) -> Arrivals:
    time = _time_column(columns, layout)
    by_role = {role: columns[index] for role, index in layout.by_role.items()}
    if "class" in by_role:
        class_name = read_names(by_role["class"])
    else:
        class_name = pl.repeat(None, len(time), dtype=pl.String, eager=True)
    if layout.side is None:
        # A row with no class is left out whatever its side says, unless no row has a class.
        is_used = class_name.is_not_null() | (class_name.count() == 0)
        side = _read_sides(by_role["side"], is_used, options.sides or ())
    else:
        side = pl.repeat(layout.side, len(time), dtype=pl.Int8, eager=True)
    class_name = _with_default_class(class_name, side)

    lost_words = options.lost or ()
    waits_required = bool(lost_words or {"wait", "outcome"} & (options.columns or {}).keys())
    if layout.side == SUPPLY and "wait" not in by_role and "outcome" not in by_role:
        # The options about waits were meant for the demand alone.
        lost_words = ()
        waits_required = False
    return Arrivals(time, side, class_name, _read_waiting(by_role, lost_words, waits_required, doubts))


def _time_column(columns: dict[int, pl.Series], layout: Layout) -> pl.Series:
    parts = [columns[index] for index in layout.time]
    if len(parts) == 2:
        return joined_date_and_clock(*parts)
    (time,) = parts
    if layout.date is not None and without_na(time.cast(pl.String)).str.contains(TIME_OF_DAY).all():
        return joined_date_and_clock(columns[layout.date], time)
    return time


def _read_sides(column: pl.Series, is_used: pl.Series, side_words: Sequence[str]) -> pl.Series:
    known = {word.lower(): side for side, word in enumerate(side_words)} or _SIDE_WORDS
    written = without_na(read_names(column)).str.to_lowercase()
    side = written.replace_strict(known, default=None, return_dtype=pl.Int8)
    unknown = side.is_null() & written.is_not_null() & is_used
    if unknown.any():
        distinct = written.drop_nulls().unique(maintain_order=True).to_list()
        example = ",".join(demand_word_first(distinct)) if len(distinct) == 2 else "rider,driver"
        expected = " nor ".join(side_words or ("demand", "supply"))
        raise ValueError(
            f"The side {column.filter(unknown)[0]!r} is neither {expected}. Correct it in the column {column.name!r}, "
            f"or name the demand and then the supply with --sides {example} (sides=)."
        )
    return side


def _with_default_class(class_name: pl.Series, side: pl.Series) -> pl.Series:
    """A side in which no row has a class gets a single class."""
    if not class_name.has_nulls():
        return class_name
    for each in DEMAND, SUPPLY:
        on_side = (side == each).fill_null(False)
        if class_name.filter(on_side).count() == 0:
            class_name = class_name.set(on_side, _ONLY_CLASS)
    return class_name


def _read_waiting(
    by_role: dict[str, pl.Series], lost_words: Sequence[str], waits_required: bool, doubts: list[str]
) -> Waiting | None:
    """From the column of patience, and in the rows where that is empty, from the waits and their outcomes."""
    from_waits = None
    try:
        if "wait" in by_role and "outcome" in by_role:
            from_waits = _read_waits(by_role["wait"], by_role["outcome"], lost_words)
        elif "wait" in by_role or lost_words or (waits_required and "outcome" in by_role):
            raise ValueError("Waits need a column of waits and one of outcomes. Name them with --column (columns=).")
    except ValueError as error:
        if waits_required:
            raise
        # The user did not mention these columns, which may have another meaning. So the log is still read.
        doubts.append(f"Its waits are ignored. {error}")
    if "patience" not in by_role:
        return from_waits

    patience, in_seconds = read_durations(by_role["patience"])
    if from_waits is None:
        return Waiting(patience, None, in_seconds)
    if from_waits.in_seconds != in_seconds:
        raise ValueError(
            f"The columns {by_role['patience'].name!r} and {by_role['wait'].name!r} differ in form. Write them alike."
        )
    assert from_waits.outlasted is not None
    missing = np.isnan(patience)
    patience = np.where(missing, from_waits.patience, patience)
    outlasted = np.where(missing, from_waits.outlasted, np.nan)
    return Waiting(patience, outlasted, in_seconds)


def _read_waits(wait: pl.Series, outcome: pl.Series, lost_words: Sequence[str]) -> Waiting:
    """The wait of an item that abandoned is its patience. Any other wait is only a lower bound on the patience."""
    waits, in_seconds = read_durations(wait)
    lost = _read_lost(outcome, lost_words)
    if (infinite := np.isinf(waits)).any():
        raise bad_value_error(wait, infinite, "is not a finite number. Correct it, or empty it.")
    has_outcome = without_na(outcome).is_not_null().to_numpy()
    patience = np.where(lost, waits, np.nan)
    outlasted = np.where(has_outcome & ~lost, waits, np.nan)
    return Waiting(patience, outlasted, in_seconds)


def _read_lost(outcome: pl.Series, lost_words: Sequence[str]) -> Array:
    """Whether each row's item abandoned."""
    written = without_na(read_names(outcome)).str.to_lowercase()
    if not lost_words and (unknown := ~written.is_in(_LOST_WORDS + _NOT_LOST_WORDS)).any():
        problem = "is not matched, lost or waiting. Name the words that mean lost with --lost (lost=)."
        raise bad_value_error(outcome, unknown.fill_null(False).to_numpy(), problem)
    lost = written.is_in([word.lower() for word in lost_words] or _LOST_WORDS).fill_null(False)
    if lost_words and not lost.any():
        raise ValueError(f"No value in the column {outcome.name!r} is {' or '.join(lost_words)}. Check --lost (lost=).")
    return lost.to_numpy()
