"""The confidence interval of a mean of independent samples."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

_QUANTILE = 0.975  # A 95% interval leaves 2.5% in each tail.


def half_width_of_mean(samples: ArrayLike) -> float:
    """The half-width of the 95% Student's t interval, from two samples or more."""
    values = np.asarray(samples)
    count = len(values)
    return float(stdtrit(count - 1, _QUANTILE) * values.std(ddof=1) / math.sqrt(count))
