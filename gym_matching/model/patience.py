"""How long an item will wait: a Weibull distribution with a given mean.

A wait is scale × E^(1/shape), for a standard exponential E. A shape of 1 is exponential, and ∞ is a fixed time.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gamma, gammainc, gammainccinv

from gym_matching.support import Array

LEAST_SHAPE = 0.1
"""Below this, a few waits in a billion make up the mean, and no simulation would see them."""
LEAST_WAIT = 1e-300
"""The shortest wait, as a multiple of the scale. Zero times an infinite patience would be NaN."""
_MEMORIES = 5  # After this many relaxation times, a share of e⁻⁵ of the initial queue is still waiting.


class Patience(NamedTuple):
    """The patience distribution of each class. A class that cannot wait, or never abandons, has the power 1."""

    means: Array
    powers: Array  # 1 / shape.

    @classmethod
    def of(cls, means: Array, shapes: Array) -> "Patience":
        return cls(means, np.where((means > 0) & np.isfinite(means), 1 / shapes, 1.0))

    @property
    def scales(self) -> Array:
        return np.asarray(self.means / gamma(1 + self.powers))

    @property
    def memories(self) -> Array:
        """Each class's relaxation time: its mean patience, or longer if a shape below 1 gives it a long tail."""
        long_tailed = self.powers > 1
        tails = gammainccinv(np.where(long_tailed, self.powers, 1), np.exp(-_MEMORIES)) ** self.powers
        return np.where(long_tailed, self.scales * tails / _MEMORIES, self.means)

    def waits(self, classes: Array, uniforms: Array, outlasted: Array | None = None) -> Array:
        """How long items of these classes will stay unmatched, given any waits that they have outlasted."""
        exponentials = -np.log1p(-np.maximum(uniforms, LEAST_WAIT))
        powers = self.powers[classes]
        scales = self.scales[classes]
        if outlasted is None:
            return np.asarray(exponentials**powers * scales)
        with np.errstate(all="ignore"):  # A fixed or an infinite patience has nothing to draw.
            longer = ((outlasted / scales) ** (1 / powers) + exponentials) ** powers * scales
        return np.asarray(np.fmax(np.where(np.isfinite(longer), longer, scales), outlasted))

    def least_wait(self, kind: int, shares: Array) -> Array:
        """For a shape below 1: the mean wait of a class whose items are matched at the age when `shares` have left."""
        return np.asarray(self.means[kind] * gammainc(self.powers[kind], -np.log1p(-shares)))
