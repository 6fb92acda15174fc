"""The learning curve of a training run."""

import numpy as np
from matplotlib.ticker import EngFormatter

from gym_matching.files.writing import PathLike, write_atomically
from gym_matching.plots.canvas import COLOURS, add_legend, new_plot


def save_learning_curve(
    path: PathLike,
    title: str,
    points: list[tuple[int, float, float]],
    best: int,
    references: dict[str, float],
) -> None:
    """`points` are (steps, cost, half-width). Checkpoints too costly for the scale are marked at the top."""
    steps, costs, half_widths = np.array(points).T
    plot, axes = new_plot(title, "training steps", "long-run cost")
    kept = costs[steps == best][0]
    low = min(references.values())
    high = max(*references.values(), kept if np.isfinite(kept) else -np.inf)
    span = max(high - low, 0.01 * abs(high)) or 1.0
    top = high + 2 * span
    shown = costs <= top
    axes.errorbar(
        steps,
        np.where(shown, costs, np.nan),
        np.where(shown, half_widths, 0),
        marker=".",
        label="checkpoints",
    )
    if not shown.all():
        axes.plot(
            steps[~shown],
            np.full((~shown).sum(), top),
            "^",
            color="grey",
            clip_on=False,
            label="higher, or unstable",
        )
    axes.plot(best, min(kept, top), "o", markersize=11, fillstyle="none", color="black", label="kept")
    for (name, cost), colour, dashes in zip(references.items(), COLOURS[1:], ("--", ":", "-."), strict=False):
        axes.axhline(cost, color=colour, linestyle=dashes, label=name)
    axes.set(ylim=(low - 0.3 * span, top), xlim=(0, None))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    add_legend(plot)
    write_atomically(path, plot.image("png"))
