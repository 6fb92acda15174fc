"""The drawing behind the `rgb_array` and `human` render modes."""

import math
import textwrap
from collections import Counter
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from gym_matching.model import AnyModel
from gym_matching.relaxations.workload import bottleneck
from gym_matching.support import Array

_DEMAND = "#0072B2"
_SUPPLY = "#E69F00"
_MATCH = "#00543D"
_IDLE = "#BBBBBB"
_LEVEL_CLASSES = 8  # With more on a side, names and counts stand upright.
_LABELLED_CLASSES = 100
_ROW = 0.45  # Demand stands at this height, and supply as far below zero. Queues grow outwards.


class Picture:
    """Demand above and supply below, each class with its queue, and a gauge for the workload.

    With no sides, all classes stand above, and the lines of each edge meet below.
    """

    def __init__(self, model: AnyModel, window: bool) -> None:
        self._model = model
        self._workload = bottleneck(model)
        self._window = window
        widest = max(len(model.demand), len(model.supply))
        size = max(6.4, 1.6 * math.ceil(min(widest, _LABELLED_CLASSES) / 7)), 4.8 if widest <= 28 else 6.4
        if window:
            from matplotlib import pyplot

            self._figure = pyplot.figure(figsize=size, dpi=100)
        else:
            self._figure = Figure(figsize=size, dpi=100)
            FigureCanvasAgg(self._figure)
        self._draw_graph(self._figure.add_axes((0.05, 0.2, 0.93, 0.78), xlim=(0, 1), ylim=(-2.2, 2.2)))
        self._caption = self._figure.text(0.5, 0.145, "", ha="center", parse_math=False)
        if self._workload:
            self._gauge = self._figure.add_axes((0.08, 0.07, 0.84, 0.05), yticks=[])
            self._level = self._gauge.barh(0, 0, color="#555555")[0]
            self._gauge.axvline(-self._workload.tau_star, color="#D55E00", linewidth=2)

    def _draw_graph(self, axes: Any) -> None:
        model = self._model
        sizes = (len(self._model.demand), len(self._model.supply))
        self._x = np.concatenate([(np.arange(size) + 0.5) / max(size, 1) for size in sizes])
        self._sign = np.repeat([1, -1], sizes)
        points = np.column_stack([self._x, _ROW * self._sign])
        colours = np.repeat([_DEMAND, _SUPPLY], sizes)
        axes.set_axis_off()
        self._edges = axes.add_collection(LineCollection([], color=_MATCH, zorder=1.5))
        thin = min(1, 10 / math.sqrt(len(model.edges)))
        self._points = points
        hubs = np.argsort(np.argsort([self._x[[*edge]].mean() for edge in model.graph.members], kind="stable"))
        self._hubs = dict(zip(model.graph.members, (hubs + 0.5) / len(hubs), strict=True))
        axes.add_collection(
            LineCollection(list(map(self._line, model.graph.members)), color=_IDLE, linewidth=thin, zorder=1)
        )
        room = 0.93 * 72 * self._figure.get_figwidth() / max(sizes)  # Points for each class.
        names = [name if len(name) <= 12 else name[:11] + "…" for name in model.classes]
        upright = max(sizes) > _LEVEL_CLASSES or 6 * max(map(len, names)) > room
        text = {"ha": "center", "fontsize": min(9, 0.8 * room), "rotation": 90 * upright, "parse_math": False}
        self._base = _ROW + 0.25 + (0.07 * max(map(len, names)) if upright else 0.1)
        axes.scatter(*points.T, s=min(80, (0.6 * room) ** 2), c=colours, zorder=2)
        self._bars = axes.bar(self._x, 0, 0.6 / max(*sizes, 6), bottom=self._base * self._sign, color=colours)
        self._counts = []
        for x, sign, name in zip(self._x, self._sign, names if max(sizes) <= _LABELLED_CLASSES else (), strict=False):
            outwards = "bottom" if sign > 0 else "top"
            axes.text(x, (_ROW + 0.1) * sign, name, va=outwards, **text)
            self._counts.append(axes.text(x, 0, "", va=outwards, **text))
        for y, label in ((1.3, "demand"), (0, "matched"), (-1.3, "supply")) if model.supply else ((-0.7, "edges"),):
            axes.text(-0.01, y, label, color="#444444", rotation=90, ha="right", va="center")

    def _line(self, edge: tuple[int, ...]) -> Array:
        if self._model.supply:
            return np.asarray(self._points[[*edge]])
        return np.array([point for kind in edge for point in (self._points[kind], (self._hubs[edge], -4 * _ROW))])

    def update(self, state: list[int], matched: list[tuple[int, ...]], caption: str) -> None:
        heights = (1.9 - self._base) * np.array(state) / (10 * 2 ** np.ceil(np.log2(max(10, *state) / 10)))
        for bar, height in zip(self._bars, heights * self._sign, strict=True):
            bar.set_height(height)
        for label, count, y in zip(self._counts, state, (heights + self._base + 0.03) * self._sign, strict=False):
            label.set(text=str(count), y=y)
        counts = Counter(matched)
        self._edges.set(segments=list(map(self._line, counts)), linewidth=[2 + 1.5 * n for n in counts.values()] or 0)
        self._caption.set_text(textwrap.fill(caption, int(12 * self._figure.get_figwidth())))
        if self._workload:
            level = float(self._workload.xi @ state)
            reach = max(5, 3 * self._workload.tau_star, 1.1 * abs(level))
            self._level.set_width(level)
            self._gauge.set_xlim(-reach, reach)

    def pixels(self) -> Array:
        canvas: Any = self._figure.canvas
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3]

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
