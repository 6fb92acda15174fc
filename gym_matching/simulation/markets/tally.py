"""The sums that the correction needs, from one chain of a market.

A visit to the queues q lasts 1/R(q) on average, with R the rate of all events, and is weighted by that. Arrivals and
departures move f at a rate that is known, which is the generator

    (G f)(q) = Σᵢ λᵢ [f(q + eᵢ) − f(q)] + γᵢqᵢ [f(q − eᵢ) − f(q)].

Decisions move it by jumps that are seen. In steady state the two cancel, so ψ = G f + R × (the jump that ends the
visit) has mean zero. The means to correct are the queues, and the matches on each edge per unit of time.
"""

import numpy as np

from gym_matching.model import Market
from gym_matching.simulation.correction import Moments
from gym_matching.simulation.markets.book import Events
from gym_matching.support import Array

_ALL_PRODUCTS_CLASSES, _OWN_FUNCTIONS = 10, 40
_FIT_WORK, _WIDEST_STRIDE = 2_000_000, 32


class MarketBasis:
    """The queues and their products. A larger market has only their squares, and only for its longest queues."""

    def __init__(self, market: Market) -> None:
        self._law, can_wait = market.dynamics, np.flatnonzero(market.dynamics.lasting * market.rates)
        self._own = np.sort(can_wait[np.argsort(-market.unmatched_queues[can_wait], kind="stable")[:_OWN_FUNCTIONS]])
        count, self.matrix = len(self._own), np.eye(len(market.classes))[:, self._own]
        self._pairs = np.triu_indices(count) if count <= _ALL_PRODUCTS_CLASSES else np.diag_indices(count)
        self.size = count + len(self._pairs[0])
        self.steps = np.ones(self.size)

    def values(self, counts: Array) -> Array:
        return np.hstack([counts, counts[:, self._pairs[0]] * counts[:, self._pairs[1]]])

    def rates_of_change(self, counts: Array) -> Array:
        """G f."""
        coming, going, (i, j) = self._law.rates[self._own], counts * self._law.leaving[self._own], self._pairs
        drift = coming - going
        return np.hstack(
            [drift, drift[:, i] * counts[:, j] + drift[:, j] * counts[:, i] + (i == j) * (coming + going)[:, i]]
        )

    def total_terms(self, before: Array, arrived: Array, after: Array, durations: Array) -> Array:
        """Σ ψ × duration, without forming each row."""
        coming, leaving = self._law.rates[self._own], self._law.leaving[self._own]
        drift = (coming - before * leaving) * durations[:, None]
        half, noise = drift.T @ before, np.diag(coming * durations.sum() + durations @ before * leaving)
        jump = after - arrived
        cross = jump.T @ (after + arrived) / 2
        return np.r_[drift.sum(axis=0) + jump.sum(axis=0), (half + half.T + noise + cross + cross.T)[self._pairs]]


class MarketTally:
    def __init__(self, market: Market, basis: MarketBasis, queue: Array, most_items: int) -> None:
        self._most_items = most_items
        self.decisions = self.crowded = 0
        self._market, self._basis, self.queue = market, basis, queue.astype(np.int64)
        self.moments = Moments(1, basis.steps, len(market.dynamics.prices))
        self.matches = np.zeros(len(market.edges), dtype=np.int64)
        self._window = np.zeros(len(queue)), np.inf, False

    def add(self, record: Events, measured: bool) -> None:
        market, basis, law, rows = self._market, self._basis, self._market.dynamics, np.arange(len(record.edges))
        moved, matched = np.zeros((len(rows), len(self.queue))), np.flatnonzero(record.edges >= 0)
        moved[rows, record.classes] = record.changes
        net = moved.copy()
        net[matched[:, None], market.ends[record.edges[matched]]] -= 1
        path = np.cumsum(np.vstack([self.queue, net * law.lasting]), axis=0)
        pace, totals, self.queue = law.pace(path[:-1]), path @ ~law.can_leave, path[-1].astype(np.int64)
        held, (summed, lowest, fell) = (1 / pace) @ path[:-1], self._window
        self._window = (
            summed + held * market.rates.sum(),
            min(lowest, totals.min()),
            fell or (np.diff(totals) < 0).any(),
        )
        if not measured:
            return
        matches = np.bincount(record.edges[matched], minlength=len(market.edges))
        self.matches += matches
        present = path[:-1][record.changes > 0].sum(axis=1) + 1
        self.decisions += len(present)
        self.crowded += int((present > self._most_items).sum())
        before, arrived, after = (each @ basis.matrix for each in (path[:-1], path[:-1] + moved, path[1:]))
        self.moments.totals[0] += np.r_[
            (1 / pace).sum(), basis.total_terms(before, arrived, after, 1 / pace), held, matches
        ]
        stride = int(
            np.clip(self.moments.totals[0, 0] * market.rates.sum() * basis.size**2 // _FIT_WORK, 1, _WIDEST_STRIDE)
        )
        some, jumps = np.s_[::stride], basis.values(after[::stride]) - basis.values(arrived[::stride])
        terms = basis.rates_of_change(before[some]) + pace[some, None] * jumps
        flows = pace[some, None] * (record.edges[some, None] == np.arange(len(market.edges)))
        self.moments.add_samples(
            basis.values(before[some]), terms, np.hstack([path[:-1][some], flows]), stride / pace[some, None]
        )

    def close_window(self) -> tuple[Array, float, bool]:
        window, self._window = self._window, (np.zeros(len(self.queue)), np.inf, False)
        return window
