"""What all figures share: their look, the numbers behind them, and saving."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from gym_matching.files.writing import PathLike, write_atomically, write_csv

FORMATS = ".png", ".svg", ".pdf"
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"  # Okabe and Ito's, for any eyes.


def literal(text: str) -> str:
    """Text that matplotlib will show as it is: not as mathematics, and not dropped from a legend."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def image_format(path: PathLike) -> str:
    if Path(path).suffix.lower() not in FORMATS:
        raise ValueError(f"Cannot tell the format of {path}. End its name in {', '.join(FORMATS)}.")
    return Path(path).suffix.lower()[1:]


class Plot(Figure):
    """A matplotlib figure that keeps its numbers, as `columns` and `rows`."""

    columns: Sequence[str]
    rows: list[Sequence[Any]]

    def image(self, kind: str) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format=kind, dpi=130)
        return content.getvalue()

    def save(self, path: PathLike) -> None:
        """Write the picture as PNG, SVG or PDF, and its numbers beside it as CSV."""
        write_atomically(path, self.image(image_format(path)))
        write_csv(Path(path).with_suffix(".csv"), self.columns, self.rows)

    def _repr_png_(self) -> bytes:
        return self.image("png")


def new_plot(title: str, x_label: str, y_label: str) -> tuple[Plot, Any]:
    plot = Plot(figsize=(6.4, 4.0), layout="constrained")
    axes = plot.add_subplot(title=literal(title), xlabel=literal(x_label), ylabel=literal(y_label))
    axes.set_prop_cycle(color=COLOURS)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    return plot, axes
