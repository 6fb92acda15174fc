"""A fitted market against its log: the arrivals over time, the cycle, and the patience."""

from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from gym_matching.logs.fitting.fit import Fit
from gym_matching.logs.fitting.rates import Counts, bunching, sides_of
from gym_matching.plots.canvas import Plot, lighten_frame, literal, style

_MOST_CURVES = 4
_CURVE_POINTS = 200

Rows = list[tuple[str, str, float, float]]


def _rows(panel: str, series: str, times: Any, values: Any) -> Rows:
    return [(panel, series, *point) for point in zip(times.tolist(), values.tolist(), strict=True)]


def _over_time(axes: Any, fit: Fit, unit: str) -> Rows:
    """Steady Poisson arrivals would stay inside a side's band in 19 windows of 20."""
    log = fit.log
    rows = []
    times = log.times_in(fit.market.unit)
    for number, (side, classes) in enumerate(sides_of(log).items()):
        own = np.isin(log.classes, np.r_[classes])
        if (found := bunching(times[own], times[-1])) is None:
            continue
        middles = (np.arange(len(found.counts)) + 0.5) * found.window
        rates = found.counts / found.window
        look = style(number) | {"marker": "", "linewidth": 1}
        spread = 1.96 * np.sqrt(found.counts.mean()) / found.window
        axes.plot(middles, rates, label=side, **look)
        axes.axhspan(
            rates.mean() - spread, rates.mean() + spread, color=look["color"], alpha=0.12, label=f"steady {side}"
        )
        rows += _rows("arrivals", side, middles, rates)
    if not rows:
        axes.text(0.5, 0.5, "Too few arrivals to draw", ha="center", transform=axes.transAxes)
    axes.set(xlabel=literal(f"time from the first arrival ({unit})"), ylabel=literal(f"arrivals per {unit}"))
    return rows


def _cycle(axes: Any, fit: Fit, counts: Counts, unit: str) -> Rows:
    assert fit.market.cycle is not None
    borders = np.linspace(0, counts.period, len(counts.covered) + 1)
    rows = []
    middles = (borders[1:] + borders[:-1]) / 2
    covered = np.where(counts.covered > 0, counts.covered, np.nan)
    for number, (name, side) in enumerate(sides_of(fit.log).items()):
        seen = counts.arrivals[:, side].sum(axis=1) / covered
        rates = fit.market.cycle.rates[:, fit.log.positions_in(fit.market)[side]].sum(axis=1)
        look = style(number)
        axes.plot(middles, seen, label=f"{name}, counted", **look | {"linestyle": "", "markersize": 3})
        axes.stairs(
            rates, borders, baseline=None, label=f"{name}, fitted", color=look["color"], linestyle=look["linestyle"]
        )
        rows += _rows("cycle", f"{name} counted", middles, seen) + _rows("cycle", f"{name} fitted", middles, rates)
    axes.set(xlim=(0, counts.period), xticks=np.linspace(0, counts.period, 8 if len(middles) % 7 == 0 else 7))
    axes.set(xlabel=literal(f"{unit} of the period"), ylabel=literal(f"arrivals per {unit}"))
    return rows


def _patience(axes: Any, fit: Fit, unit: str) -> Rows:
    rows = []
    for number, fitted in enumerate(sorted(fit.patience, key=lambda each: -each.waits.losses)[:_MOST_CURVES]):
        name = f"{fitted.side} {fitted.name or 'as a whole'}"
        colour = style(number)["color"]
        times = np.linspace(0, fitted.waits.times.max(), _CURVE_POINTS)
        (moments, staying) = fitted.waits.staying()
        seen = np.r_[1, staying][np.searchsorted(moments, times, "right")]
        law = fitted.law.staying(times)
        axes.step(times, seen, where="post", color=colour, label=literal(f"{name[:24]}, Kaplan–Meier"))
        axes.plot(times, law, color=colour, linestyle="--", label=literal(f"{name[:24]}, fitted"))
        rows += _rows("patience", f"{name} Kaplan-Meier", times, seen) + _rows("patience", f"{name} fitted", times, law)
    axes.set(xlabel=literal(f"wait ({unit})"), ylabel="would still wait", xlim=(0, None))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return rows


def fit_against_log(fit: Fit) -> Plot:
    unit = fit.market.unit or "unit of time"
    count = 1 + (fit.counts is not None) + bool(fit.patience)
    plot = Plot(figsize=(9, 0.6 + 2.8 * count), layout="constrained")
    plot.suptitle(literal(f"Arrivals of {fit.log.name}"))
    panels = list(plot.subplots(count, squeeze=False)[:, 0])
    rows = _over_time(panels[0], fit, unit)
    if fit.counts is not None:
        rows += _cycle(panels[1], fit, fit.counts, unit)
    if fit.patience:
        rows += _patience(panels[-1], fit, unit)
    for axes in panels:
        axes.set_ylim(0, None)
        lighten_frame(axes)
        if axes.lines:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    if count == 1:
        plot.columns = ("side", "time", "rate")
        plot.rows = [row[1:] for row in rows]
    else:
        plot.columns = ("panel", "series", "time", "value")
        plot.rows = list(rows)
    return plot
