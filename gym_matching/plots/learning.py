"""The learning curve of a training run."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.ticker import EngFormatter

from gym_matching.files.writing import PathLike, write_atomically
from gym_matching.plots.canvas import COLOURS, add_legend, new_plot, show_warnings

# The vertical axis is laid out in spans. A span is the range of the reference costs and of the kept checkpoint's cost,
# and is at least this share of the highest of them.
_LEAST_SPAN = 0.01
_SPANS_ABOVE = 2
_SPANS_BELOW = 0.3
# The height of the marks that are off the scale, as a share of the axes' height, and the room for them in points.
_ABOVE_FRAME = 1.04
_TITLE_PADDING = 20
_RIGHT_MARGIN = 1.05


def save_learning_curve(
    path: PathLike,
    title: str,
    points: Sequence[tuple[int, float, float]],
    best: int,
    references: Mapping[str, float],
    warnings: Sequence[str] = (),
) -> None:
    """Write the long-run cost of each checkpoint as a PNG file. Costs off the scale are marked above it.

    Args:
        path: The file to write.
        title: The figure's title.
        points: Each checkpoint's training steps, cost and half-width.
        best: The training steps of the checkpoint that is kept.
        references: Up to three costs to draw as horizontal lines, by name.
        warnings: The doubts about the checkpoints, to print below the curve. The file is rewritten after every
            evaluation, so they are not raised as Python warnings here.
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
    unstable = ~np.isfinite(costs)

    plot, axes = new_plot(title, "training steps", "long-run cost")
    shown_costs = np.where(in_range, costs, np.nan)
    shown_half_widths = np.where(in_range, half_widths, 0)
    axes.errorbar(steps, shown_costs, shown_half_widths, marker=".", label="checkpoints")
    # A mark with no cost on the scale stands above the frame, so that it cannot be read as one.
    above_frame = axes.get_xaxis_transform()
    for chosen, marker, label in (~in_range & ~unstable, "^", "higher"), (unstable, "x", "unstable"):
        if chosen.any():
            heights = np.full(chosen.sum(), _ABOVE_FRAME)
            axes.plot(steps[chosen], heights, marker, color="grey", clip_on=False, transform=above_frame, label=label)
    (ring,) = axes.plot(best, kept_cost, "o", markersize=11, fillstyle="none", color="black", label="kept")
    if not np.isfinite(kept_cost):
        ring.set(ydata=[_ABOVE_FRAME], transform=above_frame, clip_on=False)
        warnings = ("The checkpoint that is kept is unstable.", *warnings)
    # The checkpoints have taken the first colour.
    for (name, cost), colour, dashes in zip(references.items(), COLOURS[1:], ("--", ":", "-."), strict=False):
        axes.axhline(cost, color=colour, linestyle=dashes, label=name)
    axes.set_title(axes.get_title(), pad=_TITLE_PADDING)
    axes.set(ylim=(low - _SPANS_BELOW * span, top), xlim=(0, _RIGHT_MARGIN * max(steps.max(), 1)))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    add_legend(plot)
    show_warnings(plot, warnings)
    write_atomically(path, plot.image("png"))
