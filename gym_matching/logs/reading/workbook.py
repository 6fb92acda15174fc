"""A table on a sheet of a workbook: Excel's, old or new, or OpenDocument's."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl
from python_calamine import CalamineError, CalamineWorkbook

from gym_matching.errors import suggest
from gym_matching.logs.reading.headers import HEAD_ROWS, header_rank


class SheetTable:
    """Its cells come as text, since one column may hold dates, numbers and words."""

    def __init__(self, path: Path, wanted: Sequence[str], sheet: str | None) -> None:
        try:
            with path.open("rb") as file:
                book = CalamineWorkbook.from_filelike(file)
            if sheet is not None and sheet not in book.sheet_names:
                raise ValueError(f"It has no sheet {sheet!r}. {suggest(sheet, book.sheet_names)}")
            sheets = {
                name: book.get_sheet_by_name(name).to_python() for name in ([sheet] if sheet else book.sheet_names)
            }
        except CalamineError as error:
            raise ValueError(
                f"It is a zip archive, or a workbook that cannot be read ({error}). Export it as CSV."
            ) from None
        ranks = {
            name: [header_rank(number, row, wanted) for number, row in enumerate(rows[:HEAD_ROWS])]
            for name, rows in sheets.items()
            if rows
        }
        if not ranks:
            raise ValueError("Its sheets are empty. Check the path.")
        chosen = max(ranks, key=lambda name: max(ranks[name]).names)
        best = max(ranks[chosen])

        def filled_rows(name: str) -> list[Sequence[object]]:
            return [
                row for row in sheets[name][ranks[name].index(max(ranks[name])) :] if any(cell != "" for cell in row)
            ]

        header, *self._rows = filled_rows(chosen) or [[]]
        self.headers = list(map(str, header))
        self.above = [list(map(str, row)) for row in sheets[chosen][: ranks[chosen].index(best)]]
        self.doubts: list[str] = []
        alike = [name for name in ranks if name != chosen and max(ranks[name]).names == best.names > 0]
        self.unread = {
            f"on the sheet {name!r}, which --sheet (sheet=) reads": len(filled_rows(name)) - 1 for name in alike
        }

    def columns(self, places: Sequence[int]) -> list[pl.Series]:
        return [pl.Series([str(row[place]) for row in self._rows], dtype=pl.String) for place in places]
