"""The sums that the correction needs, from one chain of a market.

A visit to the queues q lasts 1/R(q) on average, with R the rate of all events, and is weighted by that. Arrivals and
departures move f at a rate that is known, which is the generator

    (G f)(q) = Σᵢ λᵢ [f(q + eᵢ) − f(q)] + γᵢqᵢ [f(q − eᵢ) − f(q)].

Decisions move it by jumps that are seen. In steady state the two cancel, so ψ = G f + R × (the jump that ends the
visit) has mean zero. The means to correct are the queues, and the matches on each edge per unit of time.
"""

import sys

import numpy as np

from gym_matching.model import Market
from gym_matching.simulation.runners.base import Tally
from gym_matching.support import Array
from gym_matching.support.jit import jit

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


@jit
def _trace(events: Array, ends: Array, lasting: Array, path: Array) -> None:
    """Write the queues after each event, from those in the first row."""
    for row in range(len(events)):
        event, queue = events[row], path[row + 1]
        for kind in range(len(queue)):
            queue[kind] = path[row, kind]
        queue[event["kind"]] += event["change"] * lasting[event["kind"]]
        for end in range(ends.shape[1] if event["edge"] >= 0 else 0):
            kind = ends[event["edge"], end]
            queue[kind] -= lasting[kind]


class MarketTally(Tally[Array]):
    def __init__(self, market: Market, basis: MarketBasis, queue: Array, most_items: int) -> None:
        super().__init__(market, basis.steps, queue, most_items)
        self._market, self._basis = market, basis

    def add(self, record: Array, measured: bool) -> None:
        market, basis, law = self._market, self._basis, self._market.dynamics
        if not law.lasting.all():  # An item that cannot wait is gone with its decision, which is no visit of its own.
            record = record[(record["change"] > 0) | (law.lasting[record["kind"]] > 0)]
        edges = record["edge"]
        path = np.empty((len(record) + 1, len(self.queue)))
        path[0] = self.queue
        _trace(record, market.ends, law.lasting, path)
        self.queue = path[-1].astype(np.int64)
        visited = path[:-1]
        pace = law.pace(visited)
        held = (1 / pace) @ visited
        totals = path @ ~law.can_leave
        self._extend_window(held * market.rates.sum(), totals.min(), bool((np.diff(totals) < 0).any()))
        if not measured:
            return
        matches = np.bincount(edges[edges >= 0], minlength=len(market.edges))
        self.matches += matches
        decides = record["change"] > 0
        self.decisions += int(np.count_nonzero(decides))
        if self.most_items < sys.maxsize:
            self.crowded += int(np.count_nonzero(decides & (visited.sum(axis=1) + 1 > self.most_items)))
        moved = np.zeros_like(visited)
        moved[np.arange(len(record)), record["kind"]] = record["change"]
        before, arrived, after = (each @ basis.matrix for each in (visited, visited + moved, path[1:]))
        terms = basis.total_terms(before, arrived, after, 1 / pace)
        self.moments.totals[0] += np.r_[(1 / pace).sum(), terms, held, matches]
        # The weights are fitted on a sample of the visits, which thins as the run goes on.
        arrivals_so_far = self.moments.totals[0, 0] * market.rates.sum()
        stride = int(np.clip(arrivals_so_far * basis.size**2 // _FIT_WORK, 1, _WIDEST_STRIDE))
        some = np.s_[::stride]
        jumps = basis.values(after[some]) - basis.values(arrived[some])
        sampled_terms = basis.rates_of_change(before[some]) + pace[some, None] * jumps
        flows = pace[some, None] * (edges[some, None] == np.arange(len(market.edges)))
        targets = np.hstack([visited[some], flows])
        self.moments.add_samples(basis.values(before[some]), sampled_terms, targets, stride / pace[some, None])
