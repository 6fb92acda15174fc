"""A table of text, for a terminal or a notebook. No cell is ever read as markup."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from unicodedata import category

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def _printable(text: str) -> str:
    return "".join(repr(each)[1:-1] if category(each) in ("Cc", "Cs") else each for each in text)


@dataclass(frozen=True)
class Report:
    """The first `text_columns` columns are aligned left, and the rest, which hold numbers, right."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    footer: Sequence[str] = ()
    text_columns: int = 1

    def text(self) -> str:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for number, column in enumerate(self.columns):
            table.add_column(Text(column), justify="left" if number < self.text_columns else "right", overflow="fold")
        for row in self.rows:
            table.add_row(*(Text(_printable(cell)) for cell in row))
        drawn = io.StringIO()
        Console(file=drawn, width=200, color_system=None, force_jupyter=False).print(table)
        lines = [_printable(self.title), *drawn.getvalue().splitlines(), *map(_printable, self.footer)]
        return "\n".join(line.rstrip() for line in lines)

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = row(self.columns, "th") + "".join(row(cells, "td") for cells in self.rows)
        footer = "<br>".join(map(escape, self.footer))
        table = f"<table><caption>{escape(self.title)}</caption>{body}</table>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}<p>{footer}</p></div>'
