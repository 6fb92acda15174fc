"""The arrivals in a table: each row's side, class and waiting time, and its time as it is written."""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from gym_matching.logs.reading.cells import emptied, is_among, without_missing_words
from gym_matching.logs.reading.classes import completed_classes
from gym_matching.logs.reading.guessing import TIME_OF_DAY, demand_word_first
from gym_matching.logs.reading.layout import DEMAND, SUPPLY, Layout
from gym_matching.logs.reading.opening import Table, written_columns
from gym_matching.logs.reading.options import ReadOptions
from gym_matching.logs.reading.selection import conditions_by_column, selected_rows
from gym_matching.logs.reading.times import WrittenTime
from gym_matching.logs.reading.values import read_names
from gym_matching.logs.reading.waiting import Waiting, read_waiting
from gym_matching.model.log import NOT_SELECTED

_SIDE_WORDS = {"demand": DEMAND, "d": DEMAND, "supply": SUPPLY, "s": SUPPLY}


class Arrivals(NamedTuple):
    """The arrivals of one layout, one for each row of its table."""

    time: WrittenTime
    side: pl.Series
    class_name: pl.Series
    waiting: Waiting | None


class TableContents(NamedTuple):
    arrivals: list[Arrivals]  # For each layout.
    unread: dict[str, int]  # Counts of the arrivals that are elsewhere in the file or not selected, by reason.
    doubts: list[str]
    sided: bool


def read_arrivals(table: Table, layouts: list[Layout], options: ReadOptions) -> TableContents:
    if options.sides and all(layout.side is not None for layout in layouts):
        raise ValueError("--sides names the words in a column of sides, and none is read. Leave it out.")
    indices = [index for layout in layouts for index in layout.indices]
    conditions = conditions_by_column(options.conditions, table.headers)
    columns = written_columns(table, [*indices, *conditions])
    if columns[indices[0]].is_empty():
        raise ValueError("It has a header and no rows. Check the path, or export it again.")
    doubts = list(table.doubts)
    unread_rows = dict(table.unread)
    if conditions:
        selected = selected_rows(columns, conditions, doubts)
        unread_rows[NOT_SELECTED] = len(selected) - int(selected.sum())
        columns = {index: columns[index].filter(selected) for index in indices}
    if words := options.own_missing_words:
        columns = {index: emptied(column, is_among(column, words)) for index, column in columns.items()}
    if len(layouts) > 1:
        doubts += _unprefixed_column_doubts(table, layouts[DEMAND], options)
    arrivals = [_read_layout(columns, layout, options, doubts) for layout in layouts]
    unread = {where: rows * len(layouts) for where, rows in unread_rows.items()}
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
    rows = len(time.column)
    named_words = {"side": options.sides or (), "outcome": options.lost or ()}
    by_role = {
        role: without_missing_words(columns[index], named_words.get(role, ())) for role, index in layout.by_role.items()
    }
    if "class" in by_role:
        written_class = columns[layout.by_role["class"]]
        class_name = read_names(by_role["class"])
    else:
        written_class = class_name = pl.repeat(None, rows, dtype=pl.String, eager=True)
    if layout.side is None:
        # A row with no class is left out whatever its side says, unless no row has a class.
        is_used = class_name.is_not_null() | (class_name.count() == 0)
        side = _read_sides(by_role["side"], is_used, options.sides or ())
    else:
        side = pl.repeat(layout.side, rows, dtype=pl.Int8, eager=True)
    class_name = completed_classes(written_class, class_name, side, options.words_for_classes, doubts)

    lost_words = options.lost or ()
    waits_required = bool(lost_words or {"wait", "outcome"} & (options.columns or {}).keys())
    if layout.side == SUPPLY and "wait" not in by_role and "outcome" not in by_role:
        # The options about waits were meant for the demand alone.
        lost_words = ()
        waits_required = False
    return Arrivals(time, side, class_name, read_waiting(by_role, lost_words, waits_required, doubts))


def _time_column(columns: dict[int, pl.Series], layout: Layout) -> WrittenTime:
    time = WrittenTime(*(without_missing_words(columns[index]) for index in layout.time))
    if layout.date is not None and time.column.cast(pl.String).str.contains(TIME_OF_DAY).all():
        return WrittenTime(without_missing_words(columns[layout.date]), clock=time.column)
    return time


def _read_sides(column: pl.Series, is_used: pl.Series, side_words: Sequence[str]) -> pl.Series:
    known = {word.lower(): side for side, word in enumerate(side_words)} or _SIDE_WORDS
    written = read_names(column).str.to_lowercase()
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
