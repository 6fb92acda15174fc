"""A fitted market against its log: the arrivals over time, the cycle, and the patience."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from gym_matching.logs.fitting.fit import Fit
from gym_matching.logs.fitting.rates import PeriodCounts, sides_of, spread_times, window_counts
from gym_matching.plots.canvas import Plot, lighten_frame, literal, show_warnings, style
from gym_matching.support import Array

# The most patience distributions that are drawn. Those with the most abandonments come first.
_MOST_CURVES = 4
_CURVE_POINTS = 200
# The most characters of a class's name in the legend.
_NAME_CHARACTERS = 24
# A normal variable lies within this many standard deviations of its mean with a probability of 95%.
_NORMAL_95 = 1.96
_DAYS_PER_WEEK = 7


class _Row(NamedTuple):
    panel: str
    series: str
    time: float
    value: float


def fit_against_log(fit: Fit) -> Plot:
    """A panel of the arrival rates over time, and one each for the cycle and the patience if they were fitted."""
    unit = fit.market.unit or "unit of time"
    panel_count = 1
    if fit.counts is not None:
        panel_count += 1
    if fit.patience:
        panel_count += 1
    plot = Plot(figsize=(9, 0.6 + 2.8 * panel_count), layout="constrained")
    plot.suptitle(literal(f"Arrivals of {fit.log.name}"))
    panels = list(plot.subplots(panel_count, squeeze=False)[:, 0])

    rows = _draw_arrivals(panels[0], fit, unit)
    if fit.counts is not None:
        rows += _draw_cycle(panels[1], fit, fit.counts, unit)
    if fit.patience:
        rows += _draw_patience(panels[-1], fit, unit)
    for axes in panels:
        axes.set_ylim(0, None)
        lighten_frame(axes)
        if axes.lines:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

    if panel_count == 1:
        plot.columns = ("side", "time", "rate")
        plot.rows = [(row.series, row.time, row.value) for row in rows]
    else:
        plot.columns = _Row._fields
        plot.rows = rows
    # Reading and fitting the log have raised these as Python warnings already.
    show_warnings(plot, fit.warnings)
    return plot


def _rows(panel: str, series: str, times: Array, values: Array) -> list[_Row]:
    return [_Row(panel, series, time, value) for time, value in zip(times.tolist(), values.tolist(), strict=True)]


def _draw_arrivals(axes: Axes, fit: Fit, unit: str) -> list[_Row]:
    """Each side's rate in windows of time, with the band in which 95% would lie under steady Poisson arrivals."""
    log = fit.log
    unit_length = log.unit_length(fit.market.unit)
    times = spread_times(log) / unit_length
    rows = []
    for number, (side, classes) in enumerate(sides_of(log).items()):
        on_side = np.isin(log.classes, np.r_[classes])
        windows = window_counts(times[on_side], log.end / unit_length)
        if windows is None:
            continue
        middles = (np.arange(len(windows.counts)) + 0.5) * windows.window
        rates = windows.counts / windows.window
        half_band = _NORMAL_95 * np.sqrt(windows.counts.mean()) / windows.window
        look = style(number) | {"marker": "", "linewidth": 1}
        axes.plot(middles, rates, label=side, **look)
        mean_rate = rates.mean()
        axes.axhspan(
            mean_rate - half_band, mean_rate + half_band, color=look["color"], alpha=0.12, label=f"steady {side}"
        )
        rows += _rows("arrivals", side, middles, rates)
    if not rows:
        axes.text(0.5, 0.5, "Too few arrivals to draw", ha="center", transform=axes.transAxes)
    axes.set(xlabel=literal(f"time from the first arrival ({unit})"), ylabel=literal(f"arrivals per {unit}"))
    return rows


def _draw_cycle(axes: Axes, fit: Fit, counts: PeriodCounts, unit: str) -> list[_Row]:
    """Each side's counted and fitted rate in each part of the period."""
    assert fit.market.cycle is not None
    parts = len(counts.covered)
    borders = np.linspace(0, counts.period, parts + 1)
    middles = (borders[1:] + borders[:-1]) / 2
    time_observed = np.where(counts.covered > 0, counts.covered, np.nan)
    positions = fit.log.positions_in(fit.market)
    rows = []
    for number, (side, classes) in enumerate(sides_of(fit.log).items()):
        counted = counts.arrivals[:, classes].sum(axis=1) / time_observed
        fitted = fit.market.cycle.rates[:, positions[classes]].sum(axis=1)
        look = style(number)
        axes.plot(middles, counted, label=f"{side}, counted", **look | {"linestyle": "", "markersize": 3})
        axes.stairs(
            fitted, borders, baseline=None, label=f"{side}, fitted", color=look["color"], linestyle=look["linestyle"]
        )
        rows += _rows("cycle", f"{side} counted", middles, counted)
        rows += _rows("cycle", f"{side} fitted", middles, fitted)
    # A week gets a tick for each day. Any other period is cut in six, which for a day is every four hours.
    intervals = _DAYS_PER_WEEK if parts % _DAYS_PER_WEEK == 0 else 6
    axes.set(xlim=(0, counts.period), xticks=np.linspace(0, counts.period, intervals + 1))
    axes.set(xlabel=literal(f"{unit} of the period"), ylabel=literal(f"arrivals per {unit}"))
    return rows


def _draw_patience(axes: Axes, fit: Fit, unit: str) -> list[_Row]:
    """The survival function of the patience: its Kaplan–Meier estimate, and that of the fitted distribution."""
    most_abandonments_first = sorted(fit.patience, key=lambda each: -each.waits.losses)
    rows = []
    for number, patience in enumerate(most_abandonments_first[:_MOST_CURVES]):
        name = f"{patience.side} {patience.name or 'as a whole'}"
        times = np.linspace(0, patience.waits.times.max(), _CURVE_POINTS)
        drop_times, survival_after_drop = patience.waits.survival()
        levels = np.concatenate([[1.0], survival_after_drop])
        estimated = levels[np.searchsorted(drop_times, times, "right")]
        fitted = patience.distribution.survival(times)

        colour = style(number)["color"]
        short_name = name[:_NAME_CHARACTERS]
        axes.step(times, estimated, where="post", color=colour, label=literal(f"{short_name}, Kaplan–Meier"))
        axes.plot(times, fitted, color=colour, linestyle="--", label=literal(f"{short_name}, fitted"))
        rows += _rows("patience", f"{name} Kaplan-Meier", times, estimated)
        rows += _rows("patience", f"{name} fitted", times, fitted)
    axes.set(xlabel=literal(f"wait ({unit})"), ylabel="would still wait", xlim=(0, None))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return rows
