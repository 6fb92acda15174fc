"""Where a log departs from the arrivals of the market that was fitted to it."""

from typing import NamedTuple

import numpy as np

from gym_matching.logs.fitting.rates import WindowCounts, sides_of, spread_times, suggested_period, window_counts
from gym_matching.model import Market
from gym_matching.model.log import SECONDS, ArrivalLog
from gym_matching.support import Array


class Misfit(NamedTuple):
    text: str
    is_doubt: bool  # Whether the log is burstier than the market, whose costs may then be too low.


def misfits(log: ArrivalLog, market: Market, period: str | float | None) -> list[Misfit]:
    """`period` is the one that the user asked for."""
    found = _poisson_misfits(log, market)
    has_bursts = any(each.is_doubt for each in found)  # A cycle that the counts do not show as bursts matters little.
    return found + [Misfit(text, has_bursts) for text in _period_advice(log, period or market.period)]


def _poisson_misfits(log: ArrivalLog, market: Market) -> list[Misfit]:
    """One for each side whose counts vary far more, or far less, than the fitted market's would."""
    assumption = "steady Poisson arrivals" if market.cycle is None else "Poisson arrivals at the fitted rates"
    found = []
    for name, side in sides_of(log).items():
        counts = _rescaled_window_counts(log, market, side)
        if counts is not None and counts.far_from_poisson:
            text = (
                f"The {name} is far from Poisson: its counts have {counts.dispersion:.2g} times the variance. "
                f"Long-run costs assume {assumption}, so test policies with `benchmark --log`."
            )
            found.append(Misfit(text, is_doubt=counts.dispersion > 1))
    return found


def _rescaled_window_counts(log: ArrivalLog, market: Market, side: slice) -> WindowCounts | None:
    """A side's counts, with time measured in expected arrivals. That time stands still in gaps that were skipped."""
    classes = log.positions_in(market)[side]
    start = log.start_in(market)
    on_side = (log.classes >= side.start) & (log.classes < side.stop)
    # The side's arrivals, between the two ends of the log.
    times = np.r_[0, spread_times(log)[on_side], log.end] / log.unit_length(market.unit)
    rescaled = _expected_arrivals(market, classes, start + times)
    for gap_start, gap_end in log.gaps / log.unit_length(market.unit):
        before_gap, after_gap = _expected_arrivals(market, classes, start + np.array([gap_start, gap_end]))
        rescaled[times >= gap_end] -= after_gap - before_gap
    rescaled = rescaled - rescaled[0]
    return window_counts(rescaled[1:-1], end=rescaled[-1])


def _expected_arrivals(market: Market, classes: Array, times: Array) -> Array:
    """How many of these classes the market expects up to each time, which counts from the start of a period."""
    if market.cycle is None:
        return np.asarray(times * market.rates[classes].sum())
    borders = np.linspace(0, market.cycle.period, len(market.cycle) + 1)
    part_length = borders[1]
    up_to_border = np.r_[0, market.cycle.rates[:, classes].sum(axis=1).cumsum()] * part_length
    periods, rest = np.divmod(times, market.cycle.period)
    return np.asarray(periods * up_to_border[-1] + np.interp(rest, borders, up_to_border))


def _period_advice(log: ArrivalLog, current: str | float | None) -> list[str]:
    """A suggestion of a period, if the market has none, or only a day where the counts call for a week."""
    suggested = suggested_period(log)
    if suggested is None or suggested == current or current not in (None, "day"):
        return []
    parts = "days" if suggested == "week" and log.resolution >= SECONDS["day"] else "hours"
    return [f"The counts follow the {parts} of the {suggested}. Fit that cycle with --period {suggested}."]
