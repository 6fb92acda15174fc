"""What the items of a log can cost. Both forms of the hindsight optimum start from this, and return a `Matching`."""

from typing import NamedTuple

import numpy as np

from gym_matching.model import Market
from gym_matching.model.log import Schedule
from gym_matching.support import Array


class Matching(NamedTuple):
    """A matching of the items of a log. Its cost is split into charges and credits, each with its time."""

    charges: Array  # By item.
    times: Array  # By credit.
    credits: Array  # What the matches take off the charges.
    relaxed: bool = False  # Whether the cost is only a lower bound on the optimum, as with fractional matches.

    @property
    def total_cost(self) -> float:
        """The cost of the whole log, counted as `replay` counts it."""
        return float(self.charges.sum() - self.credits.sum())


class LogCosts:
    """The costs of the items of `schedule` in `market`.

    Attributes:
        unmatched: By item: what it would cost if it were never matched.
        useful_edges: The numbers of the edges whose classes all occur, and on which some match might lower the cost.
    """

    def __init__(self, market: Market, schedule: Schedule) -> None:
        self.market = market
        self.schedule = schedule
        times, classes, deadlines = schedule
        self._losses = np.where(deadlines <= times[-1], market.losses[classes], 0)
        self.unmatched: Array = self.waiting(np.arange(len(times)), np.minimum(deadlines, times[-1])) + self._losses

        self._counts = np.bincount(classes, minlength=len(market.classes))
        most_saved = np.zeros(len(market.classes))
        np.maximum.at(most_saved, classes, self.unmatched)
        all_occur = market.graph.incidence @ (self._counts == 0) == 0
        may_gain = market.rewards + market.graph.incidence @ most_saved > 0
        self.useful_edges = np.flatnonzero(all_occur & may_gain)

    def waiting(self, items: Array, until: Array) -> Array:
        """The cost of the wait of each of these items, from its arrival until its time in `until`."""
        times, classes, _ = self.schedule
        return np.asarray(self.market.costs[classes[items]] * (until - times[items]))

    def least_price(self, edges: Array) -> float:
        """The least price, other than 0, of these edges and of their classes. A solver must be able to resolve it.

        The price of waiting is taken over the mean time between two arrivals of the class.
        """
        market = self.market
        times, classes, _ = self.schedule
        edges = np.flatnonzero(np.bincount(edges))
        kinds = np.unique(market.ends[edges])
        waiting_prices = market.costs[kinds] * np.ptp(times) / self._counts[kinds]
        prices = np.r_[abs(market.rewards[edges]), self._losses[np.isin(classes, kinds)], waiting_prices]
        return float(prices[prices > 0].min(initial=np.inf))

    def no_matches(self) -> Matching:
        return Matching(self.unmatched, np.empty(0), np.empty(0))
