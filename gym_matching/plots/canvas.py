"""What all figures share: their look, the numbers behind them, and saving."""

import io
import itertools
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gym_matching.files.writing import PathLike, write_atomically, write_csv

FORMATS = ".png", ".svg", ".pdf"
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"  # Okabe and Ito's, for any eyes.
_DASHES = "-", "--", "-.", (0, (1, 1)), (0, (6, 1, 1, 1, 1, 1))
_MARKERS = "os^DvPX"  # The three lengths share no factor, so 210 lines pass before a look repeats.
_LEGEND_CHARACTERS = 75
GUIDE = {"color": "#444444", "linewidth": 1.1}
"""The look of a line that marks a level, and is no result."""


def literal(text: str) -> str:
    """Text that matplotlib will show as it is: not as mathematics, and not dropped from a legend."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def image_format(path: PathLike) -> str:
    if Path(path).suffix.lower() not in FORMATS:
        raise ValueError(f"Cannot tell the format of {path}. End its name in {', '.join(FORMATS)}.")
    return Path(path).suffix.lower()[1:]


def _free(table: Path, header: bytes) -> bool:
    if not table.is_file():
        return not table.exists()
    with table.open("rb") as file:
        return file.readline(len(header) + 2).rstrip() == header


def style(number: int) -> dict[str, Any]:
    """The look of a figure's line. Its dashes and its marker tell it from the others without any colour."""
    looks = {"color": COLOURS, "linestyle": _DASHES, "marker": _MARKERS}
    return {key: options[number % len(options)] for key, options in looks.items()} | {"markersize": 5}


def add_legend(plot: Figure) -> None:
    """Below the axes, where it can hide no line. The figure grows to make room."""
    handles, labels = plot.axes[0].get_legend_handles_labels()
    labels = [textwrap.fill(label, _LEGEND_CHARACTERS - 10) for label in labels]
    columns = max(1, min(len(labels), _LEGEND_CHARACTERS // (9 + max(map(len, labels), default=0))))
    lines = -(-sum(1 + label.count("\n") for label in labels) // columns)
    plot.set_figheight(plot.get_figheight() + 0.22 * lines)
    options: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, -0.16),
        "handlelength": 3.5,
        "frameon": False,
    }
    plot.axes[0].legend(handles, labels, ncols=columns, **options)


class Plot(Figure):
    """A matplotlib figure that keeps its numbers, as `columns` and `rows`."""

    columns: Sequence[str]
    rows: list[Sequence[Any]]

    def image(self, kind: str) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format=kind, dpi=130)
        return content.getvalue()

    def save(self, path: PathLike) -> Path:
        """Write the picture as PNG, SVG or PDF, and its numbers beside it as CSV. Returns the CSV's path.

        If x.csv holds anything but an earlier version of these numbers, those of x.png go to x-2.csv instead.
        """
        picture = Path(path)
        header = ",".join(self.columns).encode()
        write_atomically(path, self.image(image_format(path)))
        others = (picture.with_name(f"{picture.stem}-{number}.csv") for number in itertools.count(2))
        table = next(each for each in itertools.chain([picture.with_suffix(".csv")], others) if _free(each, header))
        write_csv(table, self.columns, self.rows)
        return table

    def _repr_png_(self) -> bytes:
        return self.image("png")


def lighten_frame(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def add_panels_legend(plot: Figure) -> None:
    """One legend below panels that all draw the same lines."""
    handles, labels = plot.axes[0].get_legend_handles_labels()
    plot.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)


def new_plot(title: str, x_label: str, y_label: str) -> tuple[Plot, Any]:
    plot = Plot(figsize=(6.4, 4.0), layout="constrained")
    axes = plot.add_subplot(title=literal(textwrap.fill(title, 60)), xlabel=literal(x_label), ylabel=literal(y_label))
    axes.set_prop_cycle(color=COLOURS)
    lighten_frame(axes)
    return plot, axes
