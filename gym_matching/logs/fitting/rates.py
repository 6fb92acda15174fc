"""Rates over a cycle, from a log that may cover its parts unevenly and have rare classes. And tests of the rates.

A count over its time is too noisy where few arrive. So each count is shrunk toward what a simpler pattern expects: a
class toward its side, a side's week toward its usual day, and that toward a steady rate. How far comes from the counts
themselves, by the likelihood of a gamma mixture of Poisson distributions. A class's expected total stays the log's.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtrc, gammaln

from gym_matching.model.log import SECONDS, ArrivalLog, unit_name
from gym_matching.support import Array

_HOURS_A_DAY = 24
_DAYS_A_WEEK = 7
PARTS = {"day": _HOURS_A_DAY, "week": _DAYS_A_WEEK * _HOURS_A_DAY}
"""How many parts, each with its own rates, a named period is cut into."""

_ROUNDING = 1e-9  # As a share of one part.
_LOG_WEIGHT_BOUNDS = -4, 12  # The pattern weighs as much as some number of arrivals. These bound its logarithm.

_CYCLE_P_VALUE = 1e-4  # A cycle is suggested if the counts differ from steady ones at this level,
_CYCLE_SPREAD = 0.15  # and the true rates seem to spread by this share of their mean.
_LEAST_PERIODS = 2  # In fewer, a trend would look like a cycle.

_ARRIVALS_PER_WINDOW = 20
_MOST_WINDOWS = 20_000
_DISPERSION_P_VALUE = 1e-3  # Counts are far from Poisson if their variance differs at this level,
_DISPERSION_FACTOR = 1.5  # and is larger or smaller by this factor.


class PeriodCounts(NamedTuple):
    """The arrivals in each part of a period."""

    period: float
    arrivals: Array  # As (parts, classes).
    covered: Array  # The time that the log spends in each part.
    parts_per_step: float = 0  # How many parts one step of a coarse clock spans. Its arrivals are spread over them.


def period_length(name: str, unit: str | None) -> float:
    if unit is None:
        raise ValueError(f"A period of a {name} needs to know what the times count. Give --unit (unit=).")
    return SECONDS[name] / SECONDS[unit_name(unit)]


def sides_of(log: ArrivalLog) -> dict[str, slice]:
    """The classes of each side. A log without sides has the one side "market"."""
    demand = slice(0, len(log.demand))
    if not log.sided:
        return {"market": demand}
    return {"demand": demand, "supply": slice(demand.stop, demand.stop + len(log.supply))}


def counts_over(log: ArrivalLog, unit: str | None, period: float, parts: int) -> PeriodCounts:
    scale = log.unit_length(unit)
    part_length = period * scale / parts
    start = log.origin % (period * scale)

    def time_in_parts(until: float) -> Array:
        periods, rest = divmod(start + until, parts * part_length)
        in_last_period = (rest - np.arange(parts) * part_length).clip(0, part_length)
        return np.asarray(periods * part_length + in_last_period)

    covered = time_in_parts(log.end) - time_in_parts(0)
    for gap_start, gap_end in log.gaps:
        covered -= time_in_parts(gap_end) - time_in_parts(gap_start)
    covered = np.where(covered > _ROUNDING * part_length, covered, 0)

    parts_per_step = _rounding_step(log) / part_length
    if parts_per_step >= parts:  # The log shows nothing of the cycle.
        arrivals = np.outer(covered / covered.sum(), np.bincount(log.classes))
    else:
        arrivals = _arrivals_by_part(log, (start + log.times) / part_length + _ROUNDING, parts_per_step, parts)
    return PeriodCounts(period, arrivals, covered / scale, parts_per_step)


def _rounding_step(log: ArrivalLog) -> float:
    """The log's resolution, unless it has a batch at a set time, such as 08:30 every day, which is no rounding."""
    if log.dated and log.resolution >= SECONDS["minute"] and log.origin % min(log.resolution, SECONDS["day"]):
        return 0.0
    return log.resolution


def _arrivals_by_part(log: ArrivalLog, positions: Array, width: float, parts: int) -> Array:
    """Counts as (parts, classes). Each arrival is spread evenly from its position over a `width`, both in parts."""
    classes = len(log.demand + log.supply)
    first_part = np.floor(positions).astype(np.int64)

    def counts(later_by: int, shares: Array | None) -> Array:
        cells = (first_part + later_by) % parts * classes + log.classes
        return np.bincount(cells, shares, parts * classes).reshape(parts, classes)

    if not width:
        return counts(0, None)
    begin = positions - first_part - _ROUNDING
    total = np.zeros((parts, classes))
    for later_by in range(math.ceil(width) + 1):
        overlap = np.minimum(begin + width, later_by + 1) - np.maximum(begin, later_by)
        total += counts(later_by, np.where(overlap > 2 * _ROUNDING, overlap / width, 0))
    return total


def spread_times(log: ArrivalLog) -> Array:
    """The log's times, each moved to a random point of its step if they are rounded. They are then not sorted."""
    step = _rounding_step(log)
    return log.times + step * np.random.default_rng(0).random(len(log)) if step else log.times


def cyclic_rates(counts: PeriodCounts, sides: list[slice]) -> Array:
    """The estimated rates, as (parts, classes)."""
    # Parts that share a step of the clock have one count between them, and get one rate.
    group = round(counts.parts_per_step)
    if group < 2 or len(counts.covered) % group:
        group = 1
    covered = counts.covered.reshape(-1, group).sum(axis=1)
    by_group = counts.arrivals.reshape(len(covered), group, -1).sum(axis=1)
    rates = np.zeros(by_group.shape)
    for side in sides:
        arrivals = by_group[:, side]
        if arrivals.any():
            pattern = _side_rates(arrivals.sum(axis=1), covered)
            rates[:, side] = _shrunk_rates(pattern, arrivals, covered)
    return rates.repeat(group, axis=0)


def _side_rates(arrivals: Array, covered: Array) -> Array:
    """A side's total rate in each part. A week is shrunk toward its usual day, times a level for each day."""

    def shrunk(pattern: Array, arrivals: Array, covered: Array) -> Array:
        return _shrunk_rates(pattern, arrivals[:, None], covered)[:, 0]

    if len(covered) != PARTS["week"]:
        return shrunk(np.ones(len(covered)), arrivals, covered)
    arrivals_by_day = _by_day(arrivals)
    covered_by_day = _by_day(covered)
    usual_day = shrunk(np.ones(_HOURS_A_DAY), arrivals_by_day.sum(axis=0), covered_by_day.sum(axis=0))
    day_levels = shrunk(np.ones(_DAYS_A_WEEK), arrivals_by_day.sum(axis=1), covered_by_day @ usual_day)
    return shrunk(np.outer(day_levels, usual_day).ravel(), arrivals, covered)


def _shrunk_rates(pattern: Array, arrivals: Array, covered: Array) -> Array:
    """Rates as (parts, classes), from counts of that shape. `pattern` gives the relative rates to expect by part."""
    totals = arrivals.sum(axis=0)
    prior_rates = pattern[:, None] * totals / (pattern @ covered)
    expected = prior_rates * covered[:, None]
    counts = arrivals[expected > 0]
    means = expected[expected > 0]

    def negative_log_likelihood(log_weight: float) -> float:
        """Of the negative binomial distribution, without the terms that do not depend on the weight."""
        weight = np.exp(log_weight)
        gamma_ratio = gammaln(counts + weight) - gammaln(weight)
        terms = gamma_ratio + weight * log_weight - (counts + weight) * np.log(means + weight)
        return -float(terms.sum())

    weight = np.exp(minimize_scalar(negative_log_likelihood, bounds=_LOG_WEIGHT_BOUNDS, method="bounded").x)
    rates = prior_rates * (arrivals + weight) / (expected + weight)
    return np.asarray(rates * totals / (covered @ rates))


def _by_day(hours_of_week: Array) -> Array:
    return hours_of_week.reshape(_DAYS_A_WEEK, _HOURS_A_DAY)


def suggested_period(log: ArrivalLog) -> str | None:
    """The period, "day" or "week", that the counts of some side call for."""
    if not log.timed or log.duration("day") < _LEAST_PERIODS:
        return None
    if _rounding_step(log) >= SECONDS["day"]:
        return "week" if _weekdays_differ(log) else None
    counts = counts_over(log, "hour", period=PARTS["week"], parts=PARTS["week"])
    covered_by_hour = _by_day(counts.covered).sum(axis=0)
    suggestion = None
    for side in sides_of(log).values():
        week = counts.arrivals[:, side].sum(axis=1)
        day = _by_day(week).sum(axis=0)
        hourly_rates = np.divide(day, covered_by_hour, np.zeros(_HOURS_A_DAY), where=covered_by_hour > 0)
        if_days_are_alike = np.tile(hourly_rates, _DAYS_A_WEEK) * counts.covered
        if log.duration("week") >= _LEAST_PERIODS and _departs_from(week, if_days_are_alike, parameters=_HOURS_A_DAY):
            return "week"
        if_steady = covered_by_hour * day.sum() / covered_by_hour.sum()
        if _departs_from(day, if_steady, parameters=1):
            suggestion = "day"
    return suggestion


def _weekdays_differ(log: ArrivalLog) -> bool:
    if log.duration("week") < _LEAST_PERIODS:
        return False
    counts = counts_over(log, "day", period=_DAYS_A_WEEK, parts=_DAYS_A_WEEK)
    shares = counts.covered / counts.covered.sum()
    by_side = [counts.arrivals[:, side].sum(axis=1) for side in sides_of(log).values()]
    return any(_departs_from(days, shares * days.sum(), parameters=1) for days in by_side)


def _departs_from(arrivals: Array, expected: Array, parameters: int) -> bool:
    """Whether counts differ from those of a model with this many fitted parameters, significantly and materially."""
    possible = expected > 0
    chi_squared = ((arrivals - expected)[possible] ** 2 / expected[possible]).sum()
    degrees_of_freedom = np.count_nonzero(possible) - parameters
    is_significant = chdtrc(degrees_of_freedom, chi_squared) < _CYCLE_P_VALUE
    is_material = chi_squared - degrees_of_freedom > _CYCLE_SPREAD**2 * arrivals.sum()
    return bool(is_significant and is_material)


class WindowCounts(NamedTuple):
    """Counts of arrivals in equal windows of time."""

    window: float
    counts: Array

    @property
    def dispersion(self) -> float:
        """Their variance over their mean, which is 1 for Poisson arrivals."""
        return float(self.counts.var(ddof=1) / self.counts.mean())

    @property
    def far_from_poisson(self) -> bool:
        if 1 / _DISPERSION_FACTOR <= self.dispersion <= _DISPERSION_FACTOR:
            return False
        degrees_of_freedom = len(self.counts) - 1
        upper_tail = chdtrc(degrees_of_freedom, degrees_of_freedom * self.dispersion)
        return bool(min(upper_tail, 1 - upper_tail) < _DISPERSION_P_VALUE)


def window_counts(times: Array, end: float) -> WindowCounts | None:
    """Count the arrivals from 0 to `end` in equal windows, if there are enough to fill two."""
    windows = min(len(times) // _ARRIVALS_PER_WINDOW, _MOST_WINDOWS)
    if windows < 2:
        return None
    counts, _ = np.histogram(times, windows, (0, end))
    return WindowCounts(end / windows, counts)
