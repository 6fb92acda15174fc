"""Finding the row of a value that cannot be read, for the error message."""

import shlex
from collections.abc import Sequence

import numpy as np

from gym_matching.logs.reading.cells import is_among
from gym_matching.logs.reading.headers import find_column
from gym_matching.logs.reading.opening import Table, written_columns
from gym_matching.logs.reading.options import ReadOptions
from gym_matching.logs.reading.selection import conditions_by_column, selected_rows
from gym_matching.logs.reading.values import BadValueError


def with_its_row(error: BadValueError, tables: Sequence[Table], options: ReadOptions) -> str:
    """The error's message with the number of the row, and with the way to leave that row out."""
    found = [(table, row) for table in tables if (row := _row_in(table, error, options)) is not None]
    if len(found) != 1:
        return str(error)
    table, row = found[0]
    message = f"{error} That value is in row {row + 1:,} below the header."
    first_column = written_columns(table, [0])[0]
    label = first_column[row]
    if first_column.name and isinstance(label, str) and is_among(first_column, [label]).sum() == 1:
        condition = shlex.quote(f"{first_column.name}!={label}")
        return f"{message} If that row is no arrival, such as a total, leave it out with --where {condition}."
    return f"{message} Rows that are no arrivals can be left out with --where COLUMN!=VALUE."


def _row_in(table: Table, error: BadValueError, options: ReadOptions) -> int | None:
    """The position of the bad value among all the table's rows, or None if it is not from this table."""
    whole = find_column(error.column.name, table.headers)
    index = find_column(error.column.name.partition("+")[0], table.headers) if whole is None else whole
    if index is None:
        return None
    conditions = conditions_by_column(options.conditions, table.headers)
    columns = written_columns(table, [index, *conditions])
    rows = np.arange(len(columns[index]))
    if conditions:
        rows = rows[selected_rows(columns, conditions, doubts=[]).to_numpy()]
    if len(rows) != len(error.column):
        return None
    row = int(rows[error.position])
    if whole is not None and str(columns[index][row]) != str(error.column[error.position]):
        return None
    return row
