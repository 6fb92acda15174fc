"""A table on a sheet of a workbook: Excel's, old or new, or OpenDocument's."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl
from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from gym_matching.errors import suggest
from gym_matching.logs.reading.headers import HEAD_ROWS, header_rank


class _Sheet:
    def __init__(self, name: str, rows: Sequence[Sequence[object]], wanted: Sequence[str], hidden: bool) -> None:
        ranks = [header_rank(number, row, wanted) for number, row in enumerate(rows[:HEAD_ROWS])]
        best = max(ranks)
        self.name = name
        self.rows = rows
        self.hidden = hidden
        self.header_row = ranks.index(best)
        self.wanted_names = best.wanted_names

    def nonempty_rows(self) -> list[Sequence[object]]:
        """The header, and the rows below it."""
        return [row for row in self.rows[self.header_row :] if any(cell != "" for cell in row)]


def _read_sheets(path: Path, wanted: Sequence[str], sheet: str | None) -> list[_Sheet]:
    """Every sheet that is not empty, or only the one named."""
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if sheet is not None and sheet not in book.sheet_names:
            raise ValueError(f"It has no sheet {sheet!r}. {suggest(sheet, book.sheet_names)}")
        names = [sheet] if sheet else book.sheet_names
        rows_by_name = {name: book.get_sheet_by_name(name).to_python() for name in names}
    except CalamineError as error:
        raise ValueError(
            f"It is a zip archive, or a workbook that cannot be read ({error}). Export it as CSV."
        ) from None
    hidden = {each.name for each in book.sheets_metadata if each.visible != SheetVisibleEnum.Visible}
    return [_Sheet(name, rows, wanted, name in hidden) for name, rows in rows_by_name.items() if rows]


class SheetTable:
    """The first sheet with the most wanted headers. Cells come as text, since a column may mix dates and words.

    A hidden sheet is read only if it is named, or if no visible sheet has any wanted header.
    """

    def __init__(self, path: Path, wanted: Sequence[str], sheet: str | None) -> None:
        sheets = _read_sheets(path, wanted, sheet)
        if not sheets:
            raise ValueError("Its sheets are empty. Check the path.")
        chosen = max(sheets, key=lambda each: (each.wanted_names > 0, not each.hidden, each.wanted_names))
        header, *self._rows = chosen.nonempty_rows() or [[]]
        self.headers = [str(cell) for cell in header]
        self.title_rows = [[str(cell) for cell in row] for row in chosen.rows[: chosen.header_row]]
        self.doubts: list[str] = []
        self.unread: dict[str, int] = {}
        if chosen.hidden and not sheet:
            self.doubts.append(f"The hidden sheet {chosen.name!r} was read. If that is wrong, give --sheet (sheet=).")
        for other in sheets:
            is_alike = other.hidden == chosen.hidden and other.wanted_names == chosen.wanted_names > 0
            if other is not chosen and is_alike:
                where = f"on the sheet {other.name!r}, which --sheet (sheet=) reads"
                self.unread[where] = len(other.nonempty_rows()) - 1

    def columns(self, indices: Sequence[int]) -> list[pl.Series]:
        return [pl.Series([str(row[index]) for row in self._rows], dtype=pl.String) for index in indices]
