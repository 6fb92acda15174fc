"""Whether the random numbers of a replay are independent of the log itself.

A replay with the seed s draws the patience of row i from the ith number of `default_rng(s)`. A log that was made up
with the same generator used that number for the first column that it drew. Patience then follows the class, say, and
the cost is wrong. An analysis of variance of the numbers, grouped by each column in turn, shows it.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import fdtrc

from gym_matching.model import Market
from gym_matching.model.log import ArrivalLog
from gym_matching.support import Array, warn

_MOST_ROWS = 4_096  # Shared numbers show at once, so a long log need not take longer.
_LEAST_ROWS = 8
_FALSE_ALARMS = 1e-8  # The chance in each test. A benchmark makes a few hundred.
_QUANTILES = np.array([0.25, 0.5, 0.75])  # These divide a column of numbers into groups.


def check_seed(market: Market, log: ArrivalLog, seed: int) -> str:
    """Warn if the numbers that a replay draws from this seed are correlated with the log, and return that doubt."""
    for drawn, numbers, rows in _draws(market, log, seed):
        for column, groups in _columns(log, rows):
            if _depends_on(numbers, groups):
                doubt = (
                    f"the {drawn} drawn with the seed {seed} is correlated with the log's {column}, which biases the "
                    "cost: if the log was made up with that seed, use another for the log or for the replay"
                )
                warn(f"Over {log.name}, {doubt}.")
                return doubt
    return ""


def _draws(market: Market, log: ArrivalLog, seed: int) -> Iterator[tuple[str, Array, Array]]:
    """What `ArrivalLog.schedule` draws, if it has any effect: its name, its first numbers, and the row of each."""
    distribution = market.patience_distribution
    is_random = (distribution.means > 0) & np.isfinite(distribution.means) & (distribution.powers > 0)
    if (is_random[log.positions_in(market)][log.classes] & np.isnan(log.patience)).any():
        rows = np.arange(min(len(log), _MOST_ROWS))
        yield "patience", np.random.default_rng(seed).random(len(rows)), rows
    rows = log.tied[:_MOST_ROWS]
    after_patience = np.random.Generator(np.random.PCG64(seed).advance(len(log)))
    yield "order of ties", after_patience.random(len(rows)), rows


def _columns(log: ArrivalLog, rows: Array) -> Iterator[tuple[str, Array]]:
    """The name of each column, and the group in which it puts each of these rows."""
    if len(rows) < _LEAST_ROWS:
        return
    yield "sides", log.classes[rows] >= len(log.demand)
    yield "classes", log.classes[rows]
    for neighbour in -1, 1:
        gaps = abs(log.times.take(rows + neighbour, mode="clip") - log.times[rows])
        yield "times between arrivals", _by_quantile(gaps)
    yield "own patience", _by_quantile(log.patience[rows])
    if log.outlasted is not None:
        yield "waits", _by_quantile(log.outlasted[rows])


def _by_quantile(values: Array) -> Array:
    """Numbers of groups of about equal size. Missing values have a group of their own."""
    known = ~np.isnan(values)
    if not known.any():
        return known
    borders = np.quantile(values[known], _QUANTILES, method="lower")
    return np.where(known, np.searchsorted(borders, values), -1)


def _depends_on(numbers: Array, groups: Array) -> bool:
    """Whether the groups differ in their means by more than chance allows, by the F-test."""
    _, places, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    between_degrees = len(sizes) - 1
    within_degrees = len(numbers) - len(sizes)
    if not between_degrees or within_degrees < _LEAST_ROWS:
        return False
    means = np.bincount(places, numbers) / sizes
    between = sizes @ (means - numbers.mean()) ** 2 / between_degrees
    within = np.sum((numbers - means[places]) ** 2) / within_degrees
    return bool(fdtrc(between_degrees, within_degrees, between / within) < _FALSE_ALARMS)
