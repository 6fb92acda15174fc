"""The drawing behind the `rgb_array` and `human` render modes."""

import math
import textwrap
from collections import Counter
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.text import Text

from gym_matching.model import AnyModel
from gym_matching.relaxations.workload import bottleneck
from gym_matching.support import Array

_DEMAND_COLOUR = "#0072B2"
_SUPPLY_COLOUR = "#E69F00"
_MATCH_COLOUR = "#00543D"
_IDLE_EDGE_COLOUR = "#BBBBBB"
_THRESHOLD_COLOUR = "#D55E00"
_HORIZONTAL_CLASSES = 8  # With more on a side, names and counts are written vertically.
_LABELLED_CLASSES = 100  # With more on a side, they are left out.
_LONGEST_NAME = 12  # In characters. A longer one is shortened.
_ROW = 0.45  # Demand stands at this height, and supply as far below zero. Queues grow outwards.
_BAR_END = 1.9  # The height that a full bar reaches.
_SMALLEST_SCALE = 10  # A full bar stands for this many items, doubled until the longest queue has room.
_GRAPH_WIDTH = 0.93  # As a share of the figure.
_POINTS_PER_INCH = 72
_CAPTION_CHARACTERS_PER_INCH = 12


def _figure_size(widest_side: int) -> tuple[float, float]:
    """In inches: matplotlib's default, which widens for every seven classes, and is taller for a large graph."""
    width = max(6.4, 1.6 * math.ceil(min(widest_side, _LABELLED_CLASSES) / 7))
    height = 4.8 if widest_side <= 28 else 6.4
    return width, height


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


class Picture:
    """Demand above and supply below, each class with its queue, and a gauge for the workload.

    With no sides, all classes stand above, and the lines of each edge meet below.
    """

    def __init__(self, model: AnyModel, window: bool) -> None:
        self._model = model
        self._workload = bottleneck(model)
        self._window = window
        size = _figure_size(max(len(model.demand), len(model.supply)))
        if window:
            from matplotlib import pyplot

            self._figure = pyplot.figure(figsize=size, dpi=100)
        else:
            self._figure = Figure(figsize=size, dpi=100)
            FigureCanvasAgg(self._figure)
        sizes = [len(model.demand), len(model.supply)]
        self._x = np.concatenate([(np.arange(count) + 0.5) / max(count, 1) for count in sizes])
        self._sign = np.repeat([1, -1], sizes)  # Whether each class is above or below.
        self._points = np.column_stack([self._x, _ROW * self._sign])
        axes = self._figure.add_axes((0.05, 0.2, _GRAPH_WIDTH, 0.78), xlim=(0, 1), ylim=(-2.2, 2.2))
        axes.set_axis_off()
        self._draw_edges(axes)
        self._draw_classes(axes, sizes)
        self._label_rows(axes)
        self._caption = self._figure.text(0.5, 0.145, "", ha="center", parse_math=False)
        if self._workload:
            self._gauge = self._figure.add_axes((0.08, 0.07, 0.84, 0.05), yticks=[])
            self._level = self._gauge.barh(0, 0, color="#555555")[0]
            self._gauge.axvline(-self._workload.tau_star, color=_THRESHOLD_COLOUR, linewidth=2)

    def _draw_edges(self, axes: Axes) -> None:
        members = self._model.graph.members
        self._matched_lines = LineCollection([], color=_MATCH_COLOUR, zorder=1.5)
        axes.add_collection(self._matched_lines)
        # With no sides, the edges' meeting points are evenly spaced, in the order of their classes' mean position.
        centres = [self._x[list(edge)].mean() for edge in members]
        ranks = np.argsort(np.argsort(centres, kind="stable"))
        self._meeting_points = dict(zip(members, (ranks + 0.5) / len(ranks), strict=True))
        width = min(1, 10 / math.sqrt(len(members)))  # Many edges are drawn thinner.
        lines = [self._line(edge) for edge in members]
        axes.add_collection(LineCollection(lines, color=_IDLE_EDGE_COLOUR, linewidth=width, zorder=1))

    def _draw_classes(self, axes: Axes, sizes: list[int]) -> None:
        """A dot, a name, a bar and a count for each class. `sizes` holds the number of classes on each side."""
        widest = max(sizes)
        colours = np.repeat([_DEMAND_COLOUR, _SUPPLY_COLOUR], sizes)
        points_per_class = _GRAPH_WIDTH * _POINTS_PER_INCH * self._figure.get_figwidth() / widest
        names = [_shortened(name) for name in self._model.classes]
        longest_name = max(map(len, names))
        vertical = widest > _HORIZONTAL_CLASSES or 6 * longest_name > points_per_class
        name_height = 0.07 * longest_name if vertical else 0.1
        self._bar_start = _ROW + 0.25 + name_height
        dot_area = min(80, (0.6 * points_per_class) ** 2)
        axes.scatter(self._x, _ROW * self._sign, s=dot_area, c=colours, zorder=2)
        self._bars = axes.bar(self._x, 0, 0.6 / max(widest, 6), bottom=self._bar_start * self._sign, color=colours)
        self._count_labels: list[Text] = []
        if widest > _LABELLED_CLASSES:
            return
        write = partial(
            axes.text,
            ha="center",
            fontsize=min(9, 0.8 * points_per_class),
            rotation=90 if vertical else 0,
            parse_math=False,
        )
        for x, sign, name in zip(self._x, self._sign, names, strict=True):
            outwards = "bottom" if sign > 0 else "top"
            write(x, (_ROW + 0.1) * sign, name, va=outwards)
            self._count_labels.append(write(x, 0, "", va=outwards))

    def _label_rows(self, axes: Axes) -> None:
        heights = {"demand": 1.3, "matched": 0, "supply": -1.3} if self._model.supply else {"edges": -0.7}
        for label, y in heights.items():
            axes.text(-0.01, y, label, color="#444444", rotation=90, ha="right", va="center")

    def _line(self, edge: tuple[int, ...]) -> Array:
        """The points of the line that shows an edge."""
        if self._model.supply:
            return np.asarray(self._points[list(edge)])
        meeting_point = self._meeting_points[edge], -4 * _ROW
        return np.array([point for item_class in edge for point in (self._points[item_class], meeting_point)])

    def update(self, state: list[int], matched: list[tuple[int, ...]], caption: str) -> None:
        """Show these queues, matches and caption."""
        doublings = np.ceil(np.log2(max(_SMALLEST_SCALE, *state) / _SMALLEST_SCALE))
        heights = (_BAR_END - self._bar_start) * np.array(state) / (_SMALLEST_SCALE * 2**doublings)
        for bar, height in zip(self._bars, heights * self._sign, strict=True):
            bar.set_height(height)
        label_heights = (heights + self._bar_start + 0.03) * self._sign
        for label, count, y in zip(self._count_labels, state, label_heights, strict=False):
            label.set(text=str(count), y=y)
        matches = Counter(matched)
        widths = [2 + 1.5 * times for times in matches.values()]
        self._matched_lines.set(segments=[self._line(edge) for edge in matches], linewidth=widths or 0)
        self._caption.set_text(textwrap.fill(caption, int(_CAPTION_CHARACTERS_PER_INCH * self._figure.get_figwidth())))
        if self._workload:
            level = float(self._workload.xi @ state)
            reach = max(5, 3 * self._workload.tau_star, 1.1 * abs(level))
            self._level.set_width(level)
            self._gauge.set_xlim(-reach, reach)

    def pixels(self) -> Array:
        """The picture as an RGB image. A figure with no window has an Agg canvas."""
        canvas = self._figure.canvas
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3]  # type: ignore[attr-defined]

    def show(self, seconds: float) -> None:
        """Update the window. With no display, matplotlib has no window, and this only draws."""
        canvas = self._figure.canvas
        canvas.draw_idle()
        if canvas.required_interactive_framework:
            self._figure.show()
            canvas.start_event_loop(seconds)

    def close(self) -> None:
        if self._window:
            from matplotlib import pyplot

            pyplot.close(self._figure)
