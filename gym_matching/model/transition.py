"""The transition of a `Model` in compiled code: X(t + 1) = X(t) − U(t) + A(t + 1).

Every kernel that moves a model's queues calls these helpers, which the compiler inlines. `dynamics.py` has the same
transition on whole arrays, for the exact solver. Unsigned indices spare Numba's checks for negative ones.
"""

import numpy as np

from gym_matching.support import Array
from gym_matching.support.jit import helper


@helper
def add_arrival(counts: Array, demand: int, supply: int) -> None:
    """Add one item to each of the two classes that arrive."""
    counts[np.uint64(demand)] += 1
    counts[np.uint64(supply)] += 1


@helper
def remove_match(counts: Array, demand: int, supply: int) -> None:
    """Take one item out of each of the two classes of a feasible match."""
    counts[np.uint64(demand)] -= 1
    counts[np.uint64(supply)] -= 1
