"""Which arrivals of a log occur while each item waits. Both forms of the hindsight optimum are built on these."""

from typing import NamedTuple

import numpy as np

from gym_matching.support import Array


class Ranges(NamedTuple):
    """Ranges of consecutive positions. They can be counted before they are listed, which may take much memory."""

    firsts: Array
    counts: Array

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    def positions(self) -> Array:
        """The positions of every range, one range after another."""
        listed_before = self.counts.cumsum() - self.counts
        return np.asarray(np.arange(self.total) + np.repeat(self.firsts - listed_before, self.counts))


def arrivals_while_waiting(waiting: Array, arriving: Array, times: Array, deadlines: Array) -> Ranges:
    """For each item of `waiting`, the positions in `arriving` of the items that come after it and before its deadline.

    Items are numbered in order of arrival, and `arriving` is sorted.
    """
    firsts = np.searchsorted(arriving, waiting, "right")
    ends = np.searchsorted(times[arriving], deadlines[waiting])
    return Ranges(firsts, np.maximum(ends - firsts, 0))
