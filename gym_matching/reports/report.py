"""Laying out tables as text for a terminal, and as HTML for a notebook. No cell is ever read as markup."""

import io
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import NamedTuple
from unicodedata import category

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from gym_matching.support.text import WIDTH, columns, printable, wrapped

# The spaces between two columns, and those in a table that only fits with fewer.
_COLUMN_GAP = 3
_NARROW_GAP = 2
# Unicode's categories of control characters and of lone surrogates, which a terminal would obey or reject.
_UNSAFE_CATEGORIES = ("Cc", "Cs")
# Holds the line of a label that is too long for its column. No cell contains it, as control characters are escaped.
_PLACEHOLDER = "\0"


def _escaped(text: str) -> str:
    """`text` with its control characters written as escapes, in symbols that the console can print."""
    characters = [repr(each).strip("'") if category(each) in _UNSAFE_CATEGORIES else each for each in text]
    return printable("".join(characters))


def _drawn(table: Table) -> list[str]:
    output = io.StringIO()
    console = Console(file=output, width=WIDTH, color_system=None, force_jupyter=False, legacy_windows=False)
    console.print(table)
    return output.getvalue().splitlines()


def _html_row(cells: Sequence[str], tag: str) -> str:
    content = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)
    return f"<tr>{content}</tr>"


def with_labels(lines_by_label: Mapping[str, Iterable[str]]) -> tuple[str, ...]:
    """Each line after its label. A line that several labels have is given once, after all of them."""
    labels_by_line: dict[str, list[str]] = {}
    for label, lines in lines_by_label.items():
        for line in lines:
            labels_by_line.setdefault(line, []).append(label)
    return tuple(f"{', '.join(labels)}: {line}" for line, labels in labels_by_line.items())


def warning_lines(warnings: Iterable[str]) -> list[str]:
    """How text and HTML show a result's warnings."""
    return [f"Warning: {warning}" for warning in warnings]


@dataclass(frozen=True)
class Report:
    """One table whose cells are already text, with its title and the lines below it.

    Attributes:
        title: The line above the table.
        columns: The heading of each column.
        rows: The cells of each row.
        footer: The lines below the table.
        text_columns: How many of the first columns are aligned left. The rest hold numbers, and are aligned right.
        warnings: The doubts about the result, which follow the footer.
        advice: What the reader might do next, which comes last.
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    footer: Sequence[str] = ()
    text_columns: int = 1
    warnings: Sequence[str] = ()
    advice: str = ""

    def text(self) -> str:
        """The table in at most 80 columns. Text is folded to fit, and numbers never are."""
        lines = [wrapped(_escaped(self.title))]
        lines += [printable(line) for line in self._body_lines()]
        lines += [wrapped(_escaped(line)) for line in self._lines_below()]
        return "\n".join(line.rstrip() for line in lines)

    def _lines_below(self) -> list[str]:
        return [line for line in (*self.footer, *warning_lines(self.warnings), self.advice) if line]

    def _body_lines(self) -> list[str]:
        headings = [_escaped(heading) for heading in self.columns]
        rows = [[_escaped(cell) for cell in row] for row in self.rows]
        widths = [max(map(columns, cells)) for cells in zip(headings, *rows, strict=True)]

        gaps = len(widths) - 1
        is_narrow = sum(widths) + _NARROW_GAP * gaps <= WIDTH < sum(widths) + _COLUMN_GAP * gaps
        gap = _NARROW_GAP if is_narrow else _COLUMN_GAP
        # The box itself puts one space between columns. The rest is padding, to the right and to the left of a cell.
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, gap - _NARROW_GAP))
        for number, heading in enumerate(headings):
            if number < self.text_columns:
                table.add_column(Text(heading), overflow="fold")
            else:
                table.add_column(Text(heading), justify="right", no_wrap=True, min_width=widths[number])

        # A label that is too long for its column gets a line of its own, so that it can still be copied whole.
        room_for_label = WIDTH - sum(width + gap for width in widths[1:])
        long_labels = []
        for label, *cells in rows:
            if self.text_columns == 1 and room_for_label < columns(label) <= WIDTH:
                long_labels.append(label)
                table.add_row(Text(_PLACEHOLDER))
                label = ""
            table.add_row(Text(label), *map(Text, cells))
        return [long_labels.pop(0) if line.startswith(_PLACEHOLDER) else line for line in _drawn(table)]

    def html(self) -> str:
        """The table as HTML, in which a notebook will not look for mathematics."""
        headings = _html_row(self.columns, "th")
        body = "".join(_html_row(cells, "td") for cells in self.rows)
        footer = "<br>".join(map(escape, self._lines_below()))
        table = f"<table><caption>{escape(self.title)}</caption>{headings}{body}</table>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}<p>{footer}</p></div>'


class TabularResult(ABC):
    """A result that prints as one or more tables. Its text and its HTML both come from `_reports`."""

    @abstractmethod
    def _reports(self) -> list[Report]:
        """The tables to show, with the main one first."""

    def __repr__(self) -> str:
        return "\n\n".join(report.text() for report in self._reports())

    def _repr_html_(self) -> str:
        return "".join(report.html() for report in self._reports())


class Summary(NamedTuple):
    """What a command prints: `paragraphs` for a person, or `document` with `--json`."""

    paragraphs: list[str]
    document: dict[str, object]
