"""The functions f from which the control variates are built, for a market whose decisions are cached."""

import numpy as np

from gym_matching.model import Market
from gym_matching.support import Array

_ALL_PRODUCTS_CLASSES = 10  # With more, the products are too many to fit well.


class MarketBasis:
    """The queues and their products. A larger market has only their squares."""

    def __init__(self, market: Market) -> None:
        can_wait = np.flatnonzero(market.dynamics.lasting * market.rates)
        count = len(can_wait)
        self.matrix = (np.arange(len(market.classes))[:, None] == can_wait).astype(float)
        pairs = np.triu_indices(count) if count <= _ALL_PRODUCTS_CLASSES else np.diag_indices(count)
        self._firsts, self._seconds = pairs
        self.size = count + len(self._firsts)
        self.steps = np.ones(self.size)

    def values(self, counts: Array) -> Array:
        return np.hstack([counts, counts[:, self._firsts] * counts[:, self._seconds]])
