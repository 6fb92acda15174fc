"""What all figures share: their look, the numbers behind them, and saving."""

import io
import math
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypedDict

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.typing import LineStyleType

from gym_matching.files.writing import PathLike, write_atomically, write_csv
from gym_matching.reports.report import warning_lines
from gym_matching.support import warn


class LineStyle(TypedDict, total=False):
    """Keyword arguments that set the look of a matplotlib line."""

    color: str
    linestyle: LineStyleType
    linewidth: float
    marker: str
    markersize: float
    fillstyle: str


FORMATS = ".png", ".svg", ".pdf"
# The palette of Okabe and Ito, which colour-blind readers can tell apart.
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
# There are 6 colours, 5 dashes and 7 markers. These share no factor, so 210 lines pass before a look repeats.
_DASHES: tuple[LineStyleType, ...] = "-", "--", "-.", (0, (1, 1)), (0, (6, 1, 1, 1, 1, 1))
_MARKERS = "os^DvPX"
# The look of a line that marks a level, such as the optimum.
REFERENCE_LINE: LineStyle = {"color": "#444444", "linewidth": 1.1}
# About how many typographic points the axes of a `new_plot` span, from which a scatter plot sizes its marks.
AXES_POINTS = 230
# The most classes that an axis label lists for a workload.
CLASSES_IN_LABEL = 5

_DOTS_PER_INCH = 130
# How many characters fit on one line of a title, of a legend, and of one label in a legend.
_TITLE_CHARACTERS = 60
_LEGEND_CHARACTERS = 75
_LABEL_CHARACTERS = 65
# The width of the sample line beside each label, in characters.
_SAMPLE_CHARACTERS = 9
_LEGEND_LINE_INCHES = 0.22
_ZERO_WIDTH_SPACE = "\u200b"
# The text of the warnings: its size in points, its colour, and the room that it needs.
_WARNING_POINTS = 8
_WARNING_COLOUR = "#A02C00"
_WARNING_CHARACTERS_PER_INCH = 15
_WARNING_LINE_INCHES = 0.145
_WARNING_MARGIN_INCHES = 0.08
_WARNINGS_COLUMN = "warnings"


class Plot(Figure):
    """A matplotlib figure that keeps the numbers behind it. Every function of `plots` returns one.

    Attributes:
        columns: The name of each column of the numbers.
        rows: The numbers, usually with one row for each point that is drawn.
        warnings: Each doubt about the results that are drawn, as a sentence. They are also printed below the picture,
            saved in the CSV file, and raised as Python warnings.

    Example:
        >>> import gym_matching as gm
        >>> plot = gm.plots.threshold("N", taus=[0, 7], steps=100_000)
        >>> plot.columns
        ('tau', 'cost', 'half_width', 'stable')
        >>> plot.save("threshold.svg").name
        'threshold.csv'
    """

    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    warnings: tuple[str, ...] = ()

    def image(self, kind: str) -> bytes:
        """Render the picture in memory.

        Args:
            kind: The format, such as "png", "svg" or "pdf".

        Returns:
            The content of the image file.
        """
        content = io.BytesIO()
        self.savefig(content, format=kind, dpi=_DOTS_PER_INCH)
        return content.getvalue()

    def save(self, path: PathLike) -> Path:
        """Write the picture, and its numbers beside it as CSV.

        The numbers of x.png go to x.csv. If that file exists with other columns, it is kept, and they go to x-2.csv.
        If there are `warnings`, the file has one more column of that name, whose first row holds them all.

        Args:
            path: The picture's file, whose name ends in .png, .svg or .pdf.

        Returns:
            The path of the CSV file.

        Raises:
            ValueError: The name has another ending.
            OSError: A file cannot be written.
        """
        write_atomically(path, self.image(image_format(path)))
        csv_path = _csv_path(Path(path), self.columns)
        if self.warnings:
            first, *others = self.rows or [[""] * len(self.columns)]
            rows = [(*first, " ".join(self.warnings)), *((*row, "") for row in others)]
            write_csv(csv_path, (*self.columns, _WARNINGS_COLUMN), rows)
        else:
            write_csv(csv_path, self.columns, self.rows)
        return csv_path

    def _repr_png_(self) -> bytes:
        return self.image("png")


def image_format(path: PathLike) -> str:
    """The format that the name of a picture's file asks for."""
    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        raise ValueError(f"Cannot tell the format of {path}. End its name in {', '.join(FORMATS)}.")
    return suffix.removeprefix(".")


def _csv_path(picture: Path, columns: Sequence[str]) -> Path:
    """The first of x.csv, x-2.csv, ... that may be written for the picture x."""
    candidate = picture.with_suffix(".csv")
    number = 1
    while not _may_write(candidate, columns):
        number += 1
        candidate = picture.with_name(f"{picture.stem}-{number}.csv")
    return candidate


def _may_write(csv_path: Path, columns: Sequence[str]) -> bool:
    """Whether the path is free, or holds an earlier table with these columns."""
    if not csv_path.is_file():
        return not csv_path.exists()
    header = ",".join(columns).encode()
    header_with_warnings = ",".join([*columns, _WARNINGS_COLUMN]).encode()
    with csv_path.open("rb") as file:
        first_line = file.readline(len(header_with_warnings) + len(b"\r\n"))
    return first_line.rstrip() in (header, header_with_warnings)


def finish(plot: Plot, columns: Sequence[str], rows: Sequence[Sequence[object]], warnings: Iterable[str]) -> Plot:
    """Give a figure its numbers and its warnings, and raise each of those as a Python warning. Call this last."""
    plot.columns = columns
    plot.rows = rows
    show_warnings(plot, warnings)
    for warning in plot.warnings:
        warn(warning)
    return plot


def show_warnings(plot: Plot, warnings: Iterable[str]) -> None:
    """Print the warnings below everything else. The figure grows to make room."""
    plot.warnings = tuple(warnings)
    if not plot.warnings:
        return
    characters = int(_WARNING_CHARACTERS_PER_INCH * plot.get_figwidth())
    lines = []
    for warning in warning_lines(plot.warnings):
        lines += textwrap.wrap(warning, characters, subsequent_indent="    ", break_on_hyphens=False)
    inches = _WARNING_LINE_INCHES * len(lines) + 2 * _WARNING_MARGIN_INCHES
    plot.set_figheight(plot.get_figheight() + inches)
    bottom = inches / plot.get_figheight()
    # A legend of the whole figure moves up above the warnings. The layout then leaves no room for it by itself.
    legend_height = 0.0
    for legend in plot.legends:
        legend.set_bbox_to_anchor((0, bottom, 1, 1 - bottom))
        legend_height = legend.get_window_extent().y1 / plot.bbox.height - bottom
    plot.set_layout_engine(ConstrainedLayoutEngine(rect=(0, bottom + legend_height, 1, 1 - bottom - legend_height)))
    plot.text(
        _WARNING_MARGIN_INCHES,
        _WARNING_MARGIN_INCHES,
        literal("\n".join(lines)),
        transform=plot.dpi_scale_trans,
        verticalalignment="bottom",
        fontsize=_WARNING_POINTS,
        color=_WARNING_COLOUR,
    )


def literal(text: str) -> str:
    """Text that matplotlib shows as it is. It would read $ as mathematics, and hide a label that starts with _."""
    escaped = text.replace("$", r"\$")
    return _ZERO_WIDTH_SPACE + escaped if text.startswith("_") else escaped


def style(number: int) -> LineStyle:
    """The look of a figure's line. Its dashes and its marker tell it from the others even without colour."""
    return {
        "color": COLOURS[number % len(COLOURS)],
        "linestyle": _DASHES[number % len(_DASHES)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "markersize": 5,
    }


def new_plot(title: str, x_label: str, y_label: str) -> tuple[Plot, Axes]:
    """A figure with one panel."""
    plot = Plot(figsize=(6.4, 4.0), layout="constrained")
    title = textwrap.fill(title, _TITLE_CHARACTERS)
    axes = plot.add_subplot(title=literal(title), xlabel=literal(x_label), ylabel=literal(y_label))
    axes.set_prop_cycle(color=COLOURS)
    lighten_frame(axes)
    return plot, axes


def lighten_frame(axes: Axes) -> None:
    """Remove the top and right borders, and add a faint grid."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def add_legend(plot: Figure) -> None:
    """Put the legend below the axes, where it can hide no line. The figure grows to make room."""
    axes = plot.axes[0]
    handles, labels = axes.get_legend_handles_labels()
    if not labels:
        return
    labels = [textwrap.fill(label, _LABEL_CHARACTERS) for label in labels]
    column_width = _SAMPLE_CHARACTERS + max(map(len, labels), default=0)
    columns = max(1, min(len(labels), _LEGEND_CHARACTERS // column_width))
    text_lines = sum(1 + label.count("\n") for label in labels)
    plot.set_figheight(plot.get_figheight() + _LEGEND_LINE_INCHES * math.ceil(text_lines / columns))
    axes.legend(
        handles, labels, ncols=columns, loc="upper center", bbox_to_anchor=(0.5, -0.16), handlelength=3.5, frameon=False
    )


def add_panels_legend(plot: Figure) -> None:
    """Put one legend below panels that all draw the same lines."""
    handles, labels = plot.axes[0].get_legend_handles_labels()
    if labels:
        plot.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
