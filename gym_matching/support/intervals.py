"""The interval of a mean of independent samples."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit


def half_width_of_mean(samples: ArrayLike) -> float:
    """At 95%, from two samples or more."""
    values = np.asarray(samples)
    count = len(values)
    return float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count))
