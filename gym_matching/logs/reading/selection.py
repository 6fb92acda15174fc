"""Choosing the rows of a table by the conditions of `where`."""

from collections.abc import Mapping, Sequence

import polars as pl

from gym_matching.errors import suggest
from gym_matching.logs.reading.cells import is_among, without_missing_words
from gym_matching.logs.reading.headers import find_column
from gym_matching.logs.reading.options import Condition
from gym_matching.support.text import braces

_VALUES_SHOWN = 8


def check_columns_exist(conditions: Sequence[Condition], headers_by_table: Sequence[Sequence[str]]) -> None:
    """Where each side has its own table, a condition needs its column in only one of them."""
    for condition in conditions:
        if all(find_column(condition.header, headers) is None for headers in headers_by_table):
            known = [header.strip() for headers in headers_by_table for header in headers]
            raise ValueError(
                f"It has no column {condition.header!r} for --where (where=). {suggest(condition.header, known)}"
            )


def conditions_by_column(conditions: Sequence[Condition], headers: Sequence[str]) -> dict[int, list[Condition]]:
    """The conditions that apply to a table, by the index of their column."""
    by_column: dict[int, list[Condition]] = {}
    for condition in conditions:
        if (index := find_column(condition.header, headers)) is not None:
            by_column.setdefault(index, []).append(condition)
    return by_column


def selected_rows(
    columns: Mapping[int, pl.Series], by_column: Mapping[int, Sequence[Condition]], doubts: list[str]
) -> pl.Series:
    """The rows that have, in each column, one of the values that it must equal and none of those that it must not."""
    tests = []
    for index, conditions in by_column.items():
        column = columns[index]
        equalities = []
        for condition in conditions:
            has_value = _has_value(column, condition.value)
            if condition.equal:
                equalities.append(has_value)
            else:
                tests.append(~has_value)
            if condition.value and not has_value.any():
                doubts.append(_absent_value_text(column, condition.value))
        if equalities:
            tests.append(pl.select(pl.any_horizontal(equalities)).to_series())
            if not tests[-1].any():
                raise ValueError(_absent_value_text(column, next(each.value for each in conditions if each.equal)))
    selected = pl.select(pl.all_horizontal(tests)).to_series()
    if not selected.any():
        raise ValueError("No row meets all the conditions of --where (where=). Leave one out.")
    return selected


def _has_value(column: pl.Series, value: str) -> pl.Series:
    return is_among(column, [value]) if value else without_missing_words(column).is_null()


def _absent_value_text(column: pl.Series, value: str) -> str:
    values = column.drop_nulls().unique(maintain_order=True).head(_VALUES_SHOWN)
    return (
        f"No row has {value!r} in the column {column.name!r}, whose values include {braces(map(str, values))}. "
        "Check --where (where=)."
    )
