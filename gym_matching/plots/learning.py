"""The learning curve of a training run."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.ticker import EngFormatter

from gym_matching.files.writing import PathLike, write_atomically
from gym_matching.plots.canvas import COLOURS, add_legend, new_plot

# The vertical axis is laid out in spans. A span is the range of the reference costs and of the kept checkpoint's cost,
# and is at least this share of the highest of them.
_LEAST_SPAN = 0.01
_SPANS_ABOVE = 2
_SPANS_BELOW = 0.3


def save_learning_curve(
    path: PathLike,
    title: str,
    points: Sequence[tuple[int, float, float]],
    best: int,
    references: Mapping[str, float],
) -> None:
    """Write the long-run cost of each checkpoint as a PNG file. Costs above the scale are marked at its top.

    Args:
        path: The file to write.
        title: The figure's title.
        points: Each checkpoint's training steps, cost and half-width.
        best: The training steps of the checkpoint that is kept.
        references: Up to three costs to draw as horizontal lines, by name.
    """
    steps, costs, half_widths = np.array(points).T
    kept_cost = costs[steps == best][0]
    low = min(references.values())
    high = max(references.values())
    if np.isfinite(kept_cost):
        high = max(high, kept_cost)
    span = max(high - low, _LEAST_SPAN * abs(high)) or 1.0
    top = high + _SPANS_ABOVE * span
    in_range = costs <= top

    plot, axes = new_plot(title, "training steps", "long-run cost")
    shown_costs = np.where(in_range, costs, np.nan)
    shown_half_widths = np.where(in_range, half_widths, 0)
    axes.errorbar(steps, shown_costs, shown_half_widths, marker=".", label="checkpoints")
    if not in_range.all():
        above = steps[~in_range]
        axes.plot(above, np.full(len(above), top), "^", color="grey", clip_on=False, label="higher, or unstable")
    axes.plot(best, min(kept_cost, top), "o", markersize=11, fillstyle="none", color="black", label="kept")
    # The checkpoints have taken the first colour.
    for (name, cost), colour, dashes in zip(references.items(), COLOURS[1:], ("--", ":", "-."), strict=False):
        axes.axhline(cost, color=colour, linestyle=dashes, label=name)
    axes.set(ylim=(low - _SPANS_BELOW * span, top), xlim=(0, None))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    add_legend(plot)
    write_atomically(path, plot.image("png"))
