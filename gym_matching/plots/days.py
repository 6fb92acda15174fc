"""Queues, waits and losses over a market's cycle."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator, PercentFormatter

from gym_matching.arguments import whole_number
from gym_matching.engine.market import joined_events
from gym_matching.errors import ModelError
from gym_matching.lookup import ModelLike, as_market, as_steady
from gym_matching.plots.canvas import Plot, add_panels_legend, lighten_frame, literal, style
from gym_matching.reports.entries import labelled_policies
from gym_matching.simulation.markets.hours import by_hour, simulated_periods
from gym_matching.simulation.replay import events_over
from gym_matching.support import Progress


def day(
    model: ModelLike = "Tide",
    policies: Any = ("bid-price", "lp", "greedy"),
    steps: int = 500_000,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plot:
    """Each side's mean queue over the cycle, and the mean wait and the share lost by time of arrival.

    All policies face the same arrivals, over whole periods that hold at least `steps`.
    """
    market = as_market(as_steady(model, "The figure day"), "The figure day")
    if market.cycle is None:
        raise ModelError(f"The figure day needs a market with a period, such as Tide, and {market.name} has none.")
    cycle = market.cycle
    unit = market.unit or "unit of time"
    seed = whole_number(seed, "seed")
    entries = labelled_policies(policies, model)
    periods = simulated_periods(market, cycle, whole_number(steps, "steps", 1), seed)
    slots = cycle.bins
    times = (np.arange(slots) + 0.5) * cycle.period / slots
    sides = ("demand", "supply") if market.supply else ("all",)
    plot = Plot(figsize=(8, 7), layout="constrained")
    grid = plot.subplots(3, len(sides), sharex=True, squeeze=False)
    plot.columns = ("policy", "side", "time", "queue", "wait", "share_lost")
    plot.rows = []
    for number, (label, policy) in enumerate(entries.items()):
        events = joined_events(list(events_over(market, policy, periods.log, seed)))
        hours = by_hour(market, periods, events, cycle.period, slots)
        look = style(number) | {"markevery": slots // 12, "label": literal(textwrap.fill(label, 30))}
        for side, name in enumerate(sides):
            lines = [each[side] for each in hours]
            for axes, line in zip(grid[:, side], lines, strict=True):
                axes.plot(times, line, **look)
            plot.rows += [(label, name, *point) for point in np.column_stack([times, *lines]).tolist()]
        if progress:
            progress((number + 1) / len(entries))
    for axes in grid.flat:
        axes.set(xlim=(0, cycle.period), ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 2.4, 3, 4, 6, 10]))
        lighten_frame(axes)
    for axes, label in zip(grid[:, 0], ("mean queue", f"mean wait ({unit})", "share lost"), strict=True):
        axes.set_ylabel(literal(label))
    for side, name in enumerate(sides):
        grid[0, side].set_title(name)
        grid[2, side].set_xlabel(literal(f"{unit} of the period"))
        grid[2, side].yaxis.set_major_formatter(PercentFormatter(1))
    plot.suptitle(literal(f"{market.name} over its cycle"))
    add_panels_legend(plot)
    return plot
