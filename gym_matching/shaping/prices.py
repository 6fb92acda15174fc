"""Features and a training cost from a market's `Prices`, for an agent that sets out to improve on them.

Saved agents store their prices and rely on the features. A change needs a new agent format.
"""

import numpy as np

from gym_matching.model import Market
from gym_matching.relaxations.prices import Prices, bid_places, depth_of, links_of, match_worth
from gym_matching.shaping.workload import FeatureMap
from gym_matching.support import Array

_LARGEST_BID = 100.0  # In worths of a match. Only a queue that never leaves can get there.
TEMPERATURE = 0.01
"""In worths of a match: a gain that makes an action e times as likely in training."""


class PricedFeatures(FeatureMap):
    """`FeatureMap`, and then the bids, in worths of a match."""

    def __init__(self, market: Market, prices: Prices) -> None:
        super().__init__(market)
        self._prices = prices
        self.worth = match_worth(market)
        self._depth = depth_of(market)
        self.bid_count = self._depth * len(market.classes)

    @property
    def signed_limits(self) -> list[float]:
        return super().signed_limits + [_LARGEST_BID] * self.bid_count

    def __call__(self, observations: Array) -> Array:
        slots = self._prices.slots_at(observations[..., -1] if self.model.period else None)
        bids = self._prices.bids(observations[..., : len(self.model.classes)], slots, self._depth, 0.0) / self.worth
        parts = super().__call__(observations), bids.clip(-_LARGEST_BID, _LARGEST_BID)
        return np.concatenate(parts, axis=-1, dtype=np.float32)


class PricedCost:
    """What a decision gives up by the prices, plus how far they misjudge the queues that it leaves.

    That is the step's mean cost plus the mean change in the prices' value function, so nearly all luck cancels. It
    takes each slot's rates as steady, and leaves out each slot's running mean. So it guides training, and is no score.
    """

    def __init__(self, market: Market, prices: Prices) -> None:
        self._market = market
        self._prices = prices
        slots = len(prices.table)
        self._rates = market.rates[None] if market.cycle is None else market.cycle.mean_rates(slots)
        sums = prices.sums()
        self._ageing = (np.roll(sums, -1, axis=0) - sums) * (slots / market.period if market.period else 0)
        self._arriving = links_of(market, arriving=True)
        self._places = bid_places(market)
        self._depth = depth_of(market)
        self._level_sums = np.zeros(slots)
        self._level_counts = np.zeros(slots)

    def _bids(self, counts: Array, slots: Array) -> Array:
        return np.pad(self._prices.bids(counts, slots, self._depth, -np.inf), ((0, 0), (0, 1)))

    def _offers(self, counts: Array, slots: Array) -> Array:
        """For an arrival of each class, the most that an edge's reward and its other items' bids come to."""
        starts, links = self._arriving
        offers = links["reward"] + self._bids(counts, slots)[:, links["partners"]].sum(axis=2)
        best = np.maximum.reduceat(np.pad(offers, ((0, 0), (0, 1)), constant_values=-np.inf), starts[:-1], axis=1)
        return np.where(np.diff(starts) > 0, best, -np.inf)

    def _gains(self, counts: Array, slots: Array) -> Array:
        """Of each edge, and then of waiting."""
        return np.pad(self._market.rewards + self._bids(counts, slots)[:, self._places].sum(axis=2), ((0, 0), (0, 1)))

    def _residual(self, queues: Array, slots: Array) -> Array:
        """Of the optimality equation, per unit of time."""
        market = self._market
        prices = self._prices
        joining = prices.of(queues + 1, slots)
        gains = np.maximum(self._offers(queues, slots) + joining, self._gains(queues, slots).max(axis=1, keepdims=True))
        holding = queues * (market.costs + market.dynamics.leaving * (market.losses - prices.of(queues, slots)))
        cells = prices.starts[:-1] + np.minimum(queues, prices.longest).astype(np.int64)
        return np.asarray(
            (self._rates[slots] * (joining - gains) + holding + self._ageing[slots[:, None], cells]).sum(axis=1)
        )

    def __call__(self, before: Array, after: Array, closed: Array | bool = True, phase: Array | None = None) -> Array:
        market = self._market
        prices = self._prices
        slots = np.broadcast_to(prices.slots_at(phase), len(before))
        gains = self._gains(before, slots)
        given_up = gains.max(axis=1) - gains[np.arange(len(gains)), market.graph.edges_of(before - after)]
        residuals = self._residual(after * market.dynamics.lasting, slots)
        np.add.at(self._level_sums, slots, residuals)
        np.add.at(self._level_counts, slots, 1)
        levels = self._level_sums[slots] / self._level_counts[slots]
        paces = self._rates.sum(axis=1)[slots]
        return np.asarray(given_up + (residuals - levels) / np.where(paces > 0, paces, np.inf))
