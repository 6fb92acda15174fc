"""Rates over a cycle, from a log that may cover its parts unevenly and have thin classes.

A count over its time is too noisy where few arrive. So each count is drawn toward what a simpler pattern expects: a
class toward its side, a side's week toward its usual day, and that toward a steady rate. How far comes from the counts
themselves, by the likelihood of a gamma mixture of Poisson laws. A class's expected arrivals stay those of the log.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtrc, gammaln

from gym_matching.model.log import SECONDS, ArrivalLog, unit_name
from gym_matching.support import Array

PARTS = {"day": 24, "week": 168}
_LOG_WEIGHTS = -4, 12  # Of the pattern, as the logarithm of a number of arrivals.
# A chance, and the spread of the true rates as a share of their mean.
_SURE = 1e-4
_WORTH_A_CYCLE = 0.15
_LEAST_PERIODS = 2  # In fewer, a trend would look like a cycle.
_PER_WINDOW = 20
_MOST_WINDOWS = 20_000
_FAR_FROM_POISSON = 1.5


class Counts(NamedTuple):
    """Of the parts of a period."""

    period: float
    arrivals: Array  # As (parts, classes).
    covered: Array  # The time that the log spends in each part.


def period_length(name: str, unit: str | None) -> float:
    if unit is None:
        raise ValueError(f"A period of a {name} needs to know what the times count. Give --unit (unit=).")
    return SECONDS[name] / SECONDS[unit_name(unit)]


def sides_of(log: ArrivalLog) -> dict[str, slice]:
    if not log.sided:
        return {"market": np.s_[: len(log.demand)]}
    return {"demand": np.s_[: len(log.demand)], "supply": np.s_[len(log.demand) : len(log.demand + log.supply)]}


def counts_over(log: ArrivalLog, unit: str | None, period: float, parts: int) -> Counts:
    scale = log.unit_length(unit)
    classes = len(log.demand + log.supply)
    length = period * scale / parts
    offset = log.origin % (period * scale)
    places = np.floor((offset + log.times) / length + 1e-9).astype(np.int64) % parts
    arrivals = np.bincount(places * classes + log.classes, minlength=parts * classes).reshape(parts, classes)

    def time_in_parts(until: float) -> Array:
        whole, rest = divmod(offset + until, parts * length)
        return np.asarray(whole * length + (rest - np.arange(parts) * length).clip(0, length))

    covered = time_in_parts(log.times[-1]) - time_in_parts(0)
    for start, end in log.gaps:
        covered -= time_in_parts(end) - time_in_parts(start)
    return Counts(period, arrivals, np.where(covered > 1e-9 * length, covered, 0) / scale)


def _drawn_toward(pattern: Array, arrivals: Array, covered: Array) -> Array:
    """Rates as (parts, columns), from counts of that shape. `pattern` is the shape over the parts to expect."""
    usual = pattern[:, None] * arrivals.sum(axis=0) / (pattern @ covered)
    expected = usual * covered[:, None]
    seen = arrivals[expected > 0]
    means = expected[expected > 0]

    def surprise(log_weight: float) -> float:
        weight = np.exp(log_weight)
        terms = (
            gammaln(seen + weight) - gammaln(weight) + weight * log_weight - (seen + weight) * np.log(means + weight)
        )
        return -float(terms.sum())

    weight = np.exp(minimize_scalar(surprise, bounds=_LOG_WEIGHTS, method="bounded").x)
    rates = usual * (arrivals + weight) / (expected + weight)
    return np.asarray(rates * arrivals.sum(axis=0) / (covered @ rates))


def _folded(values: Array, parts: int) -> Array:
    return np.asarray(values.reshape(-1, parts).sum(axis=0))


def _side_pattern(arrivals: Array, covered: Array) -> Array:
    """A side's rate in each part. A week is drawn toward its usual day, times a level for each day."""

    def drawn(pattern: Array, arrivals: Array, covered: Array) -> Array:
        return _drawn_toward(pattern, arrivals[:, None], covered)[:, 0]

    hours = PARTS["day"]
    if len(covered) != PARTS["week"]:
        return drawn(np.ones(len(covered)), arrivals, covered)
    day = drawn(np.ones(hours), _folded(arrivals, hours), _folded(covered, hours))
    levels = drawn(np.ones(7), arrivals.reshape(7, hours).sum(axis=1), covered.reshape(7, hours) @ day)
    return drawn(np.outer(levels, day).ravel(), arrivals, covered)


def cyclic_rates(counts: Counts, sides: list[slice]) -> Array:
    """As (parts, classes)."""
    rates = np.zeros(counts.arrivals.shape)
    for side in (each for each in sides if counts.arrivals[:, each].any()):
        pattern = _side_pattern(counts.arrivals[:, side].sum(axis=1), counts.covered)
        rates[:, side] = _drawn_toward(pattern, counts.arrivals[:, side], counts.covered)
    return rates


def _differs(arrivals: Array, expected: Array, fitted: int) -> bool:
    """Whether counts stray from what is expected, both surely and by enough to matter."""
    known = expected > 0
    misfit = ((arrivals - expected)[known] ** 2 / expected[known]).sum()
    freedom = np.count_nonzero(known) - fitted
    return bool(chdtrc(freedom, misfit) < _SURE and misfit - freedom > _WORTH_A_CYCLE**2 * arrivals.sum())


def suggested_period(log: ArrivalLog) -> str | None:
    """ "day" or "week", if the counts call for it."""
    if not log.timed or log.duration("day") < _LEAST_PERIODS:
        return None
    counts = counts_over(log, "hour", PARTS["week"], PARTS["week"])
    found = None
    hours = _folded(counts.covered, PARTS["day"])
    for side in sides_of(log).values():
        week = counts.arrivals[:, side].sum(axis=1)
        day = _folded(week, PARTS["day"])
        daily_rates = np.divide(day, hours, np.zeros(len(day)), where=hours > 0)
        if log.duration("week") >= _LEAST_PERIODS and _differs(
            week, np.resize(daily_rates, len(week)) * counts.covered, len(day)
        ):
            return "week"
        if _differs(day, hours * day.sum() / hours.sum(), 1):
            found = "day"
    return found


class Bunching(NamedTuple):
    """Counts of arrivals in equal windows. Their variance over their mean is 1 for Poisson arrivals."""

    window: float
    counts: Array

    @property
    def ratio(self) -> float:
        return float(self.counts.var(ddof=1) / self.counts.mean())

    @property
    def far_from_poisson(self) -> bool:
        freedom = len(self.counts) - 1
        chance = chdtrc(freedom, freedom * self.ratio)
        far = max(self.ratio, 1 / max(self.ratio, 1e-300)) > _FAR_FROM_POISSON
        return bool(far and min(chance, 1 - chance) < 10 * _SURE)


def bunching(times: Array, end: float) -> Bunching | None:
    """Of arrivals from 0 to `end`, if there are enough."""
    windows = min(len(times) // _PER_WINDOW, _MOST_WINDOWS)
    return Bunching(end / windows, np.histogram(times, windows, (0, end))[0]) if windows > 1 else None
