"""Patience from censored waits: a Weibull distribution by maximum likelihood, and the Kaplan–Meier curve."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, gammaln, ndtri

from gym_matching.model.log import ArrivalLog
from gym_matching.model.patience import LEAST_SHAPE
from gym_matching.support import Array

LEAST_LOSSES = 10
"""With fewer losses, a mean patience is known no better than to a factor of two."""
_NEARLY_FIXED_SHAPE = 100.0  # At this shape, nearly all items abandon within 3% of the mean.


class Waits(NamedTuple):
    """How long items waited, and whether each then abandoned. The other waits are censored."""

    times: Array
    lost: Array

    @property
    def losses(self) -> int:
        return int(np.count_nonzero(self.lost))

    def survival(self) -> tuple[Array, Array]:
        """The Kaplan–Meier estimate: the times of losses, and the share whose patience is longer than each."""
        times, losses = np.unique(self.times[self.lost], return_counts=True)
        at_risk = len(self.times) - np.searchsorted(np.sort(self.times), times)
        return times, np.cumprod(1 - losses / at_risk)


class Weibull(NamedTuple):
    """A fitted Weibull distribution. An infinite shape means a fixed patience."""

    mean: float
    shape: float
    low: float  # The ends of the mean's 95% confidence interval, or NaN if it has none.
    high: float

    def survival(self, times: Array) -> Array:
        """The survival function: the share whose patience is longer than each of these times."""
        if math.isinf(self.shape) or not self.mean:
            return (times < self.mean).astype(float)
        scaled_times = times * math.exp(gammaln(1 + 1 / self.shape)) / self.mean
        return np.exp(-(scaled_times**self.shape))


def waits_by_class(log: ArrivalLog, unit: str | None) -> list[Waits]:
    assert log.outlasted is not None
    lost = np.isfinite(log.patience)
    times = np.where(lost, log.patience, log.outlasted) * log.wait_scale(unit)
    rows = np.flatnonzero(~np.isnan(times))
    rows = rows[np.argsort(log.classes[rows], kind="stable")]
    class_starts = np.searchsorted(log.classes[rows], np.arange(1, len(log.demand + log.supply)))
    return [Waits(times[of_class], lost[of_class]) for of_class in np.split(rows, class_starts)]


def pooled(waits: list[Waits]) -> Waits:
    times = np.concatenate([np.empty(0), *(each.times for each in waits)])
    lost = np.concatenate([np.empty(0, bool), *(each.lost for each in waits)])
    return Waits(times, lost)


def fit_weibull(waits: Waits) -> Weibull:
    """The maximum-likelihood fit. For a given shape the best scale has a closed form, so one root gives both."""
    longest = float(waits.times.max())
    if not longest:
        return Weibull(mean=0.0, shape=1.0, low=0.0, high=0.0)
    informative = waits.lost | (waits.times > 0)  # A wait that is censored at 0 says nothing.
    shortest = waits.times[waits.times > 0].min()
    # A loss at 0 came within one tick of the log's clock. Times are relative to the longest, so no power overflows.
    log_times = np.log(np.maximum(waits.times[informative], shortest / 2) / longest)
    mean_at_losses = log_times[waits.lost[informative]].mean()

    def score(shape: float) -> float:
        """The derivative of the profile log-likelihood, for each loss."""
        weights = np.exp(shape * log_times)
        return float(1 / shape + mean_at_losses - weights @ log_times / weights.sum())

    if score(_NEARLY_FIXED_SHAPE) > 0:
        mean = float(waits.times[waits.lost].mean())
        return Weibull(mean, math.inf, low=mean, high=mean)
    shape = LEAST_SHAPE if score(LEAST_SHAPE) < 0 else brentq(score, LEAST_SHAPE, _NEARLY_FIXED_SHAPE)
    log_scale = math.log(np.exp(shape * log_times).sum() / waits.losses) / shape
    log_mean = log_scale + gammaln(1 + 1 / shape)
    half_width = ndtri(0.975) * _standard_error_of_log_mean(log_times - log_scale, shape, waits.losses)
    mean, low, high = longest * np.exp(log_mean + np.array([0, -half_width, half_width]))
    return Weibull(float(mean), float(shape), float(low), float(high))


def _standard_error_of_log_mean(log_scaled_times: Array, shape: float, losses: int) -> float:
    """By the delta method, from the observed information about the logarithm of the scale and the shape."""
    cumulative_hazards = np.exp(shape * log_scaled_times)
    about_scale = shape**2 * losses
    about_shape = losses / shape**2 + cumulative_hazards @ log_scaled_times**2
    about_both = -shape * cumulative_hazards @ log_scaled_times
    information = np.array([[about_scale, about_both], [about_both, about_shape]])
    gradient = np.array([1, -digamma(1 + 1 / shape) / shape**2])
    return math.sqrt(gradient @ np.linalg.solve(information, gradient))
