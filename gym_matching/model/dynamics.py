"""The arrival law as a list of pairs. Every simulator turns one uniform number into one pair."""

from functools import cached_property

import numpy as np

from gym_matching._support import Array


class Arrivals:
    """The pairs of positive probability, by demand class and then by supply class.

    A uniform number u selects the first pair whose `cumulative` probability exceeds u. The seeded
    paths of every environment id depend on this rule.
    """

    def __init__(self, joint: Array) -> None:
        demand, supply = np.nonzero(joint)
        self.probabilities: Array = joint[demand, supply]
        self.demand: Array = np.ascontiguousarray(demand)
        self.supply: Array = supply + len(joint)
        self.number_type = np.uint8 if len(demand) <= 256 else np.uint32  # Holds the number of any pair.
        self.cumulative: Array = np.cumsum(self.probabilities)
        self.cumulative[-1] = np.inf
        # Where to start looking for u, so that a compiled search takes about one comparison.
        cells = 1 << max(11, len(demand).bit_length())
        self.guide: Array = np.searchsorted(self.cumulative, np.arange(cells) / cells, "right").astype(np.int32)

    def __len__(self) -> int:
        return len(self.probabilities)

    def after(self, queues: Array) -> Array:
        """Every X = Q + A, as (queues × pairs, classes)."""
        return (queues[:, None, :] + self._vectors).reshape(-1, queues.shape[1])

    @cached_property
    def last_words(self) -> Array:
        """For each pair, the largest 64-bit random word whose uniform number is below `cumulative`."""
        fractions = np.ceil(self.cumulative.clip(max=1) * 2**53).astype(np.uint64)
        return (fractions - np.uint64(1)) << np.uint64(11) | np.uint64(2**11 - 1)

    @cached_property
    def _vectors(self) -> Array:
        units = np.eye(self.supply.max() + 1, dtype=np.int64)
        return units[self.demand] + units[self.supply]
