"""The arrivals of a log, against what a Poisson stream would do."""

from typing import Any

import numpy as np

from gym_matching.files.logs.fitting import bunching
from gym_matching.files.lookup import as_log
from gym_matching.plots.canvas import Plot, add_legend, new_plot, style


def arrivals(log: Any, unit: str | None = "hour") -> Plot:
    """Each side's rate in equal windows. Poisson arrivals would stay inside its band in 19 windows of 20."""
    log = as_log(log, None)
    if not (sides := bunching(log, unit)):
        raise ValueError(f"{log.name} has too few arrivals to draw. It takes 40 of one side.")
    name = unit or "unit of time"
    plot, axes = new_plot(
        f"Arrivals of {log.name}", f"time from the first arrival, by the {name}", f"arrivals per {name}"
    )
    plot.columns, plot.rows = ("side", "time", "rate"), []
    for number, side in enumerate(sides):
        times, rates = (np.arange(len(side.counts)) + 0.5) * side.window, side.counts / side.window
        look, spread = style(number) | {"marker": "", "linewidth": 1}, 1.96 * np.sqrt(side.counts.mean()) / side.window
        axes.plot(times, rates, label=side.side, **look)
        axes.axhspan(
            rates.mean() - spread, rates.mean() + spread, color=look["color"], alpha=0.12, label=f"Poisson {side.side}"
        )
        plot.rows += [(side.side, *point) for point in zip(times.tolist(), rates.tolist(), strict=True)]
    axes.set_ylim(0, None)
    add_legend(plot)
    return plot
