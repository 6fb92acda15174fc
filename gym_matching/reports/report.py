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

from gym_matching.support.text import WIDTH, columns, printable, wrapped

_GAP = 3  # Between two columns.


def _shown(text: str) -> str:
    return printable("".join(repr(each)[1:-1] if category(each) in ("Cc", "Cs") else each for each in text))


@dataclass(frozen=True)
class Report:
    """The first `text_columns` columns are aligned left, and the rest, which hold numbers, right."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    footer: Sequence[str] = ()
    text_columns: int = 1

    def text(self) -> str:
        """At most 80 columns. Text folds to fit, and numbers never do."""
        head, *rows = ([_shown(cell) for cell in row] for row in (self.columns, *self.rows))
        widths = [max(map(columns, cells)) for cells in zip(head, *rows, strict=True)]
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for number, column in enumerate(head):
            if number < self.text_columns:
                table.add_column(Text(column), overflow="fold")
            else:
                table.add_column(Text(column), justify="right", no_wrap=True, min_width=widths[number])
        room = WIDTH - sum(widths[1:]) - _GAP * len(widths[1:])
        long_labels = []
        for label, *cells in rows:
            if self.text_columns == 1 and room < columns(label) <= WIDTH:  # It stays whole, on a line of its own.
                long_labels.append(label)
                table.add_row(Text("\0"))
                label = ""
            table.add_row(*map(Text, (label, *cells)))
        drawn = io.StringIO()
        labels = iter(long_labels)
        Console(file=drawn, width=WIDTH, color_system=None, force_jupyter=False, legacy_windows=False).print(table)
        body = [next(labels) if line.startswith("\0") else line for line in drawn.getvalue().splitlines()]
        lines = [wrapped(_shown(self.title)), *map(printable, body), *(wrapped(_shown(line)) for line in self.footer)]
        return "\n".join(line.rstrip() for line in lines)

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = row(self.columns, "th") + "".join(row(cells, "td") for cells in self.rows)
        footer = "<br>".join(map(escape, self.footer))
        table = f"<table><caption>{escape(self.title)}</caption>{body}</table>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}<p>{footer}</p></div>'
