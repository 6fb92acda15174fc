"""The sums that the control variates need, from one replication of any market. It need not be a Markov chain.

The replication is cut into short batches, and each gives terms ψ whose long-run mean is zero under every stable policy:

- a class's arrivals, less its mean rate times the batch's length;
- the change in its queue;
- the change in some harmonics of the period, which removes the effect of where in the cycle a run starts and ends.

They are their own functions f, so the weights are those of least squares.
"""

import numpy as np

from gym_matching.model import Market
from gym_matching.simulation.markets.ledger import Batches, Ledger
from gym_matching.simulation.runners.base import Tally
from gym_matching.support import Array

_HARMONICS = np.array([1, 2, 3, 4, 5, 6, 7, 8, 14, 21, 28])  # The last three are the days of a week.
_MOST_CLASSES = 64  # Only the commonest classes get terms of their own.
_MOST_WEIGHTS = 100_000  # Terms × means to estimate. Each replication holds as many sums.
# With shorter batches, the fit would take longer than the simulation.
_BATCH_EVENTS = 256
_EVENTS_PER_CLASS = 8
_BATCHES_PER_TERM = 5  # With fewer, the fit is too loose for the jackknife to cover.


class MarketTally(Tally[Array]):
    """Counts one replication of a `Market`."""

    def __init__(self, market: Market, queue: Array, most_items: int) -> None:
        affordable = _MOST_WEIGHTS // (2 * len(market.dynamics.prices))  # Each class has two terms.
        count = min(_MOST_CLASSES, affordable, len(market.dynamics.arriving))
        self._commonest = np.argsort(-market.rates, kind="stable")[:count]
        self._frequencies = 2 * np.pi * _HARMONICS / market.period if market.period else np.empty(0)
        steps = np.r_[np.ones(2 * count), np.zeros(2 * len(self._frequencies))]
        super().__init__(market, steps, queue, most_items)
        self.moments.least_samples = _BATCHES_PER_TERM * len(steps)
        self._rates = market.rates
        self._batch = max(_BATCH_EVENTS, _EVENTS_PER_CLASS * min(len(market.classes), 2 * _MOST_CLASSES))
        self._ledger = Ledger(market, queue, most_items)

    def _terms(self, sums: Batches, durations: Array) -> Array:
        excess_arrivals = sums.arrivals - durations[:, None] * self._rates
        angles = sums.times[:, None] * self._frequencies
        levels = np.hstack([sums.queues[:, self._commonest], np.sin(angles), np.cos(angles)])
        return np.hstack([excess_arrivals[:, self._commonest], np.diff(levels, axis=0)])

    def add(self, record: Array, measured: bool) -> None:
        batches = max(1, len(record) // self._batch) if measured else 1
        sums, extremes = self._ledger.add(record, batches)
        self.queue = self._ledger.queue
        self._extend_window(sums.waited.sum(axis=0) * self._rates.sum(), extremes.floor, extremes.shrank)
        if not measured:
            return
        self.matches += sums.matches.sum(axis=0)
        self.lengths = self.lengths.plus(self._ledger.lengths)
        self.decisions += int(sums.arrivals.sum())
        self.above_limit += extremes.above_limit
        durations = np.diff(sums.times)
        terms = self._terms(sums, durations)
        targets = np.hstack([sums.waited, sums.matches])
        self.moments.totals[0] += np.r_[durations.sum(), terms.sum(axis=0), targets.sum(axis=0)]
        lasted = durations > 0
        durations = durations[lasted, None]
        terms_per_time = terms[lasted] / durations
        self.moments.add_samples(terms_per_time, terms_per_time, targets[lasted] / durations, durations)
