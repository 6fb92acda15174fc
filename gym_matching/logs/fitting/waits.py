"""Patience from censored waits: a Weibull law by maximum likelihood, and the Kaplan–Meier curve to hold it against."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, gammaln, ndtri

from gym_matching.model.log import ArrivalLog
from gym_matching.model.patience import LEAST_SHAPE
from gym_matching.support import Array

LEAST_LOSSES = 10
"""With fewer, a mean is known no better than to a factor of two."""
_LIKE_FIXED = 100.0  # A shape at which nearly all leave within 3% of the mean.


class Waits(NamedTuple):
    times: Array
    lost: Array

    @property
    def losses(self) -> int:
        return int(np.count_nonzero(self.lost))

    def staying(self) -> tuple[Array, Array]:
        """Kaplan and Meier's estimate: the times of losses, and the share whose patience is longer than each."""
        moments, losses = np.unique(self.times[self.lost], return_counts=True)
        at_risk = len(self.times) - np.searchsorted(np.sort(self.times), moments)
        return moments, np.cumprod(1 - losses / at_risk)


class Weibull(NamedTuple):
    mean: float
    shape: float
    low: float  # The mean's 95% interval.
    high: float

    def staying(self, times: Array) -> Array:
        if math.isinf(self.shape) or not self.mean:
            return (times < self.mean).astype(float)
        return np.exp(-((times * math.exp(gammaln(1 + 1 / self.shape)) / self.mean) ** self.shape))


def waits_by_class(log: ArrivalLog, unit: str | None) -> list[Waits]:
    assert log.outlasted is not None
    lost = np.isfinite(log.patience)
    times = np.where(lost, log.patience, log.outlasted) * log.wait_scale(unit)
    known = np.flatnonzero(~np.isnan(times))
    known = known[np.argsort(log.classes[known], kind="stable")]
    borders = np.searchsorted(log.classes[known], np.arange(1, len(log.demand + log.supply)))
    return [Waits(times[rows], lost[rows]) for rows in np.split(known, borders)]


def pooled(waits: list[Waits]) -> Waits:
    return Waits(
        np.concatenate([[], *(each.times for each in waits)]), np.concatenate([[], *(each.lost for each in waits)]) > 0
    )


def fit_weibull(waits: Waits) -> Weibull:
    """For a given shape the best scale has a closed form, so one root gives both. The interval is on the log scale."""
    longest = float(waits.times.max())
    if not longest:
        return Weibull(0.0, 1.0, 0.0, 0.0)
    telling = waits.lost | (waits.times > 0)
    shortest = waits.times[waits.times > 0].min()
    logs = np.log(np.maximum(waits.times[telling], shortest / 2) / longest)  # A loss at 0 came within the clock's step.
    mean_at_losses = logs[waits.lost[telling]].mean()
    losses = waits.losses

    def score(shape: float) -> float:
        weights = np.exp(shape * logs)
        return float(1 / shape + mean_at_losses - weights @ logs / weights.sum())

    if score(_LIKE_FIXED) > 0:
        mean = float(waits.times[waits.lost].mean())
        return Weibull(mean, math.inf, mean, mean)
    shape = LEAST_SHAPE if score(LEAST_SHAPE) < 0 else brentq(score, LEAST_SHAPE, _LIKE_FIXED)
    log_scale = math.log(np.exp(shape * logs).sum() / losses) / shape
    logs = logs - log_scale
    hazards = np.exp(shape * logs)
    cross = -shape * hazards @ logs
    information = np.array([[shape**2 * losses, cross], [cross, losses / shape**2 + hazards @ logs**2]])
    gradient = np.array([1, -digamma(1 + 1 / shape) / shape**2])
    spread = ndtri(0.975) * math.sqrt(gradient @ np.linalg.solve(information, gradient))
    mean, low, high = longest * np.exp(log_scale + gammaln(1 + 1 / shape) + np.array([0, -spread, spread]))
    return Weibull(float(mean), float(shape), float(low), float(high))
