"""Features and a training cost from a market's `Prices`, for an agent that sets out to improve on them.

Saved agents store their prices and rely on the features. A change needs a new agent format.
"""

import numpy as np

from gym_matching.model import Market
from gym_matching.relaxations.prices import Prices, bid_positions, bid_unit, bids_per_class, edges_by_class
from gym_matching.shaping.workload import FeatureMap
from gym_matching.support import Array

_LARGEST_BID = 100.0  # In units of `bid_unit`. Only the queue of a class that never abandons can reach it.
TEMPERATURE = 0.01  # In units of `bid_unit`: the gain that makes an action e times as likely in training.


class PricedFeatures(FeatureMap):
    """`FeatureMap`, and then the bids, in units of `bid_unit`."""

    def __init__(self, market: Market, prices: Prices) -> None:
        super().__init__(market)
        self._prices = prices
        self.worth = bid_unit(market)
        self._depth = bids_per_class(market)
        self.bid_count = self._depth * len(market.classes)

    @property
    def signed_limits(self) -> list[float]:
        return super().signed_limits + [_LARGEST_BID] * self.bid_count

    def __call__(self, observations: Array) -> Array:
        parts = self._prices.bins_at(observations[..., -1] if self.model.period else None)
        counts = observations[..., : len(self.model.classes)]
        bids = self._prices.bids(counts, parts, self._depth, missing=0.0) / self.worth
        features = super().__call__(observations), bids.clip(-_LARGEST_BID, _LARGEST_BID)
        return np.concatenate(features, axis=-1, dtype=np.float32)


def _with_column(rows: Array, value: float) -> Array:
    """The same rows, with one more column of `value`."""
    return np.pad(rows, ((0, 0), (0, 1)), constant_values=value)


class PricedCost:
    """A decision's regret by the prices, plus their Bellman residual at the queues that it leaves.

    That equals the step's mean cost plus the mean change in the prices' value function, so nearly all noise cancels. It
    treats the rates as steady within each part of the period, and subtracts each part's running mean. So it serves
    training, but its mean is not the policy's cost.
    """

    def __init__(self, market: Market, prices: Prices) -> None:
        self._market = market
        self._prices = prices
        part_count = len(prices.table)
        self._rates = market.rates[None] if market.cycle is None else market.cycle.mean_rates(part_count)
        values = prices.sums()
        parts_per_time = part_count / market.period if market.period else 0
        self._time_derivatives = (np.roll(values, -1, axis=0) - values) * parts_per_time
        self._arrival_links = edges_by_class(market, arriving=True)
        self._places = bid_positions(market)
        self._depth = bids_per_class(market)
        self._residual_sums = np.zeros(part_count)
        self._residual_counts = np.zeros(part_count)

    def _bids(self, counts: Array, parts: Array) -> Array:
        """The bids, with −∞ for a missing item, and then a 0 for the padding of short edges."""
        return _with_column(self._prices.bids(counts, parts, self._depth, missing=-np.inf), 0)

    def _best_offers(self, counts: Array, parts: Array) -> Array:
        """For an arrival of each class, the largest sum of an edge's reward and its other items' bids."""
        starts, links = self._arrival_links
        offers = links["reward"] + self._bids(counts, parts)[:, links["partners"]].sum(axis=2)
        best = np.maximum.reduceat(_with_column(offers, -np.inf), starts[:-1], axis=1)
        has_edges = np.diff(starts) > 0
        return np.where(has_edges, best, -np.inf)

    def _gains(self, counts: Array, parts: Array) -> Array:
        """The gain of a match on each edge, and then 0 for no match."""
        return _with_column(self._market.rewards + self._bids(counts, parts)[:, self._places].sum(axis=2), 0)

    def _residual(self, queues: Array, parts: Array) -> Array:
        """The residual of the optimality equation at these queues, per unit of time."""
        market = self._market
        prices = self._prices
        joining = prices.of(queues + 1, parts)
        matching_the_arrival = self._best_offers(queues, parts) + joining
        matching_others = self._gains(queues, parts).max(axis=1, keepdims=True)
        arrivals = self._rates[parts] * (joining - np.maximum(matching_the_arrival, matching_others))
        holding = queues * (market.costs + market.dynamics.leaving * (market.losses - prices.of(queues, parts)))
        cells = prices.starts[:-1] + np.minimum(queues, prices.longest).astype(np.int64)
        return np.asarray((arrivals + holding + self._time_derivatives[parts[:, None], cells]).sum(axis=1))

    def _centred(self, residuals: Array, parts: Array) -> Array:
        """Add these residuals to the running mean of their parts of the period, and subtract that mean from them."""
        np.add.at(self._residual_sums, parts, residuals)
        np.add.at(self._residual_counts, parts, 1)
        return np.asarray(residuals - self._residual_sums[parts] / self._residual_counts[parts])

    def __call__(self, before: Array, after: Array, closed: Array | bool = True, phase: Array | None = None) -> Array:
        market = self._market
        parts = np.broadcast_to(self._prices.bins_at(phase), len(before))
        gains = self._gains(before, parts)
        regrets = gains.max(axis=1) - gains[np.arange(len(gains)), market.graph.edges_of(before - after)]
        residuals = self._centred(self._residual(after * market.dynamics.lasting, parts), parts)
        arrival_rates = self._rates.sum(axis=1)[parts]
        return np.asarray(regrets + residuals / np.where(arrival_rates > 0, arrival_rates, np.inf))
