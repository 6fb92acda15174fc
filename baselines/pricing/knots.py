"""Prices as straight lines between a few queue lengths, which smooths them and keeps long queues cheap to fit."""

import numpy as np
from scipy import sparse

from gym_matching.support import Array

GRID = np.unique(np.round(1.5 ** np.arange(48)).astype(np.int64))
"""The queue lengths at which a class can have a knot: 1, 2, 3, 5, 8, 11, 17, ..."""


class Knots:
    """The knots of each class are the first few of `GRID`, up to at least its entry of `lengths`.

    A *cell* is a class and a queue length from 0. A *height* is the price at a knot.

    Attributes:
        used: How many knots each class has.
        longest: The last knot of each class.
        starts: The first cell of each class, and then the number of cells.
        owners: The class of each knot.
        places: The position of each knot in `GRID`.
        classes: The class of each cell.
        counts: The queue length of each cell.
        to_prices: The matrix that maps heights to the price Mᵢ(k) of each cell.
        to_values: The matrix that maps heights to the sum of those prices up to k.
        differences: The matrix that maps heights to the differences between neighbouring knots of a class.
    """

    def __init__(self, lengths: Array) -> None:
        self.used = np.maximum(np.searchsorted(GRID, lengths), 1) + 1
        self.longest = GRID[self.used - 1]
        self.starts = np.r_[0, np.cumsum(self.longest + 1)]
        self.owners = np.repeat(np.arange(len(lengths)), self.used)
        self.places = np.concatenate([np.arange(count) for count in self.used])
        self.size = len(self.owners)
        self.classes = np.repeat(np.arange(len(lengths)), self.longest + 1)
        self.counts = np.arange(self.starts[-1]) - self.starts[self.classes]
        hats = {count: _hats(count) for count in np.unique(self.used).tolist()}
        self.to_prices = sparse.csr_array(sparse.block_diag([hats[count] for count in self.used]))
        self.to_values = sparse.csr_array(sparse.block_diag([hats[count].cumsum(axis=0) for count in self.used]))
        self.to_prices.eliminate_zeros()
        self.to_values.eliminate_zeros()
        steps = sparse.eye_array(self.size, format="csr") - sparse.eye_array(self.size, k=-1)
        self.differences = steps[np.flatnonzero(self.places)]


def _hats(count: int) -> Array:
    """The hat functions of linear interpolation, as (queue lengths from 0, knots)."""
    lengths = np.arange(GRID[count - 1] + 1)
    return np.column_stack([np.interp(lengths, GRID[:count], unit, left=0) for unit in np.eye(count)])
