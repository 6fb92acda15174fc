"""The figure `day`: queues, waits and losses over a market's cycle."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from gym_matching.arguments import whole_number
from gym_matching.errors import ModelError
from gym_matching.lookup import ModelLike, as_market, as_model_without_log
from gym_matching.plots.canvas import Plot, add_panels_legend, finish, lighten_frame, literal, style
from gym_matching.plots.doubts import LEFT_OUT, Doubts
from gym_matching.reports.entries import PoliciesLike, labelled_policies
from gym_matching.simulation.markets.hours import hourly_means
from gym_matching.support import Progress

# One above the other: the queue, the wait and the share lost.
_PANELS_PER_SIDE = 3
_MARKERS_PER_LINE = 12
# The width of a label in the legend, which has three columns.
_LABEL_CHARACTERS = 30
# The allowed distances between ticks, up to a power of ten. They include those that divide a day of 24 hours.
_TICK_STEPS = [1, 2, 2.4, 3, 4, 6, 10]


def day(
    model: ModelLike = "Tide",
    policies: PoliciesLike = ("bid-price", "lp", "greedy"),
    steps: int = 500_000,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plot:
    """Draw each side's mean queue over a market's cycle, and the mean wait and the share lost by time of arrival.

    An unstable policy is left out with a warning.

    Args:
        model: A market whose rates follow a cycle, as a `Market`, a scenario's name, a file's path or an environment.
        policies: A mapping from labels to policies, a list of policies, or one policy.
        steps: The fewest arrivals to simulate. The run covers a whole number of periods.
        seed: Fixes the arrivals, which are the same for every policy.
        progress: Called now and then with the fraction of the work that is done.

    Returns:
        A `Plot` with the columns `policy`, `side`, `time`, `queue`, `wait` and `share_lost`.

    Raises:
        ModelError: The model is not a market with a period, one period is too long to simulate, or the environment
            replays a log.
        PolicyError: A policy cannot run on this market.

    Example:
        >>> import gym_matching as gm
        >>> plot = gm.plots.day("Tide", "greedy", steps=5_000)
        >>> sorted({side for _, side, *_ in plot.rows})
        ['demand', 'supply']
    """
    market = as_market(as_model_without_log(model, "The figure day"), "The figure day")
    cycle = market.cycle
    if cycle is None:
        raise ModelError(f"The figure day needs a market with a period, such as Tide, and {market.name} has none.")
    seed = whole_number(seed, "seed")
    entries = labelled_policies(policies, model)
    steps = whole_number(steps, "steps", 1)
    bin_middles = (np.arange(cycle.bins) + 0.5) * cycle.period / cycle.bins
    marker_spacing = cycle.bins // _MARKERS_PER_LINE
    sides = ("demand", "supply") if market.supply else ("all",)

    plot = Plot(figsize=(8, 7), layout="constrained")
    grid = plot.subplots(_PANELS_PER_SIDE, len(sides), sharex=True, squeeze=False)
    doubts = Doubts()
    rows = []
    for number, (label, policy) in enumerate(entries.items()):
        means = hourly_means(market, policy, steps, seed)
        if progress:
            progress((number + 1) / len(entries))
        doubts.add(label, *means.warnings)
        if means.stable is False:
            doubts.add(label, LEFT_OUT)
            continue
        legend_label = literal(textwrap.fill(label, _LABEL_CHARACTERS))
        for column, side in enumerate(sides):
            lines = [means.queues[column], means.waits[column], means.lost[column]]
            for axes, line in zip(grid[:, column], lines, strict=True):
                axes.plot(bin_middles, line, label=legend_label, markevery=marker_spacing, **style(number))
            rows += [(label, side, *point) for point in np.column_stack([bin_middles, *lines]).tolist()]

    _label_panels(grid.tolist(), sides, cycle.period, market.unit or "unit of time")
    plot.suptitle(literal(f"{market.name} over its cycle"))
    add_panels_legend(plot)
    return finish(plot, ("policy", "side", "time", "queue", "wait", "share_lost"), rows, doubts.warnings)


def _label_panels(grid: Sequence[Sequence[Axes]], sides: Sequence[str], period: float, unit: str) -> None:
    """`grid` has a row of panels for each quantity, and a column for each side."""
    for panels, quantity in zip(grid, ("mean queue", f"mean wait ({unit})", "share lost"), strict=True):
        panels[0].set_ylabel(literal(quantity))
        for axes in panels:
            axes.set(xlim=(0, period), ylim=(0, None))
            axes.xaxis.set_major_locator(MaxNLocator(7, steps=_TICK_STEPS))
            lighten_frame(axes)
    queue_panels, _, loss_panels = grid
    for side, queue_panel, loss_panel in zip(sides, queue_panels, loss_panels, strict=True):
        queue_panel.set_title(side)
        loss_panel.set_xlabel(literal(f"{unit} of the period"))
        loss_panel.yaxis.set_major_formatter(PercentFormatter(1))
