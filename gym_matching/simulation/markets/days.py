"""Cutting a log into days, whose costs vary as those of other days would."""

import math

import numpy as np
from scipy.special import stdtrit

from gym_matching.model import Market
from gym_matching.model.log import SECONDS, ArrivalLog
from gym_matching.support import Array

_LEAST_DAYS = 3
_MOST_DAYS = 60
_STRETCHES = 10  # Of a log that has no days, or too few.
_MEMORIES = 3  # A stretch must outlast the queues, or its cost would lean on the one before.


def day_borders(market: Market, log: ArrivalLog) -> Array:
    """From 0 to the last arrival. Each day starts at the first arrival's hour, and the last takes what is left over."""
    span = float(log.times_in(market.unit)[-1])
    day = SECONDS["day"] / log.unit_length(market.unit) if log.timed else market.period
    if day is None or span < _LEAST_DAYS * day:
        day = span / _STRETCHES
    length = day * math.ceil(max(_MEMORIES * market.memory / market.rates.sum(), span / _MOST_DAYS) / day)
    return np.r_[np.arange(max(1, round(span / length))) * length, span]


def half_width_over_days(costs: Array, lengths: Array) -> float | None:
    """Of the total cost over the total time, at 95%. None with too few days."""
    days = np.count_nonzero(lengths)
    if days < _LEAST_DAYS:
        return None
    misses = costs - lengths * costs.sum() / lengths.sum()
    return float(stdtrit(days - 1, 0.975) * math.sqrt(misses @ misses * days / (days - 1)) / lengths.sum())
