"""How long each class spent at each queue length."""

from typing import NamedTuple

import numpy as np

from gym_matching.support import Array


class LengthTimes(NamedTuple):
    """`times[starts[i] + k]` is the time that class i had k items waiting.

    Each class has room for its own longest queue. So the memory is in proportion to that of the waiting items
    themselves, however many classes there are, and no distribution has to be truncated.
    """

    times: Array
    starts: Array  # With one more entry, for the end.

    @classmethod
    def zeros(cls, widths: Array) -> "LengthTimes":
        """A table with room for this many lengths of each class."""
        starts = np.r_[0, np.cumsum(widths, dtype=np.int64)]
        return cls(np.zeros(starts[-1]), starts)

    @classmethod
    def of_queues(cls, queues: Array, weights: Array) -> "LengthTimes":
        """The table in which each row of `queues` lasts as long as its weight."""
        lengths = queues.astype(np.int64)
        starts = np.r_[0, np.cumsum(lengths.max(axis=0, initial=0) + 1)]
        cells = lengths + starts[:-1]
        return cls(np.bincount(cells.ravel(), np.repeat(weights, queues.shape[1]), starts[-1]), starts)

    @property
    def widths(self) -> Array:
        return np.diff(self.starts)

    def plus(self, other: "LengthTimes") -> "LengthTimes":
        if np.array_equal(self.starts, other.starts):
            return LengthTimes(self.times + other.times, self.starts)
        total = LengthTimes.zeros(np.maximum(self.widths, other.widths))
        for part in self, other:
            shifts = np.repeat((total.starts - part.starts)[:-1], part.widths)
            total.times[np.arange(len(part.times)) + shifts] += part.times
        return total

    def distributions(self) -> tuple[tuple[float, ...], ...]:
        """For each class, the share of the time at each length up to its longest. Empty if no time has passed."""
        by_class = np.split(self.times, self.starts[1:-1])
        return tuple(tuple(np.trim_zeros(times / times.sum(), "b").tolist()) for times in by_class if times.any())
