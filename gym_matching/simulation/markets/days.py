"""Cutting a log into days, which serve as the batches of a batch-means interval."""

import math

import numpy as np
from scipy.special import stdtrit

from gym_matching.model import Market
from gym_matching.model.log import SECONDS, ArrivalLog
from gym_matching.support import Array

_LEAST_DAYS = 3  # Fewer give no useful interval.
_MOST_DAYS = 60  # In a longer log, each batch takes several days.
_BATCHES_WITHOUT_DAYS = 10  # For a log that has no days, or too few.
_MEMORIES = 3  # A batch must outlast the queues' memory, or its cost would depend on the batch before.


def day_borders(market: Market, log: ArrivalLog) -> Array:
    """From 0 to the end of the log. Each day starts at the first arrival's hour, and the last takes what is left."""
    span = log.end / log.unit_length(market.unit)
    day = SECONDS["day"] / log.unit_length(market.unit) if log.timed else market.period
    if day is None or span < _LEAST_DAYS * day:
        day = span / _BATCHES_WITHOUT_DAYS
    shortest = max(_MEMORIES * market.memory / market.rates.sum(), span / _MOST_DAYS)
    length = day * math.ceil(shortest / day)
    count = max(1, round(span / length))
    return np.r_[np.arange(count) * length, span]


def half_width_over_days(costs: Array, lengths: Array) -> float | None:
    """The half-width of a 95% interval for the total cost over the total time. None with too few days."""
    days = np.count_nonzero(lengths)
    if days < _LEAST_DAYS:
        return None
    residuals = costs - lengths * costs.sum() / lengths.sum()
    return float(stdtrit(days - 1, 0.975) * math.sqrt(residuals @ residuals * days / (days - 1)) / lengths.sum())
