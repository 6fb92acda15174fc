"""Simulation by a compiled walk over remembered decisions. It returns to Python only for new states."""

from typing import Any

import numpy as np

from gym_matching._jit import jit
from gym_matching._support import Array
from gym_matching.policy.adapters import FunctionPolicy
from gym_matching.simulation.correction import Basis, Moments
from gym_matching.simulation.runners.index import grown
from gym_matching.simulation.runners.table import TransitionTable

_CHUNK = 2**13
_LOOK_AHEAD = 16  # A batched call has a fixed cost, so it also takes this many of the newest states.


@jit
def _walk(following: Array, pairs: Array, positions: Array, times: Array, visits: Array) -> Array:
    """Move each chain to the end of its arrivals, or to a state not yet expanded. Returns those states."""
    for chain in range(len(positions)):
        state, time, arrivals, counts = np.uint32(positions[chain]), times[chain], pairs[chain], visits[chain]
        while time < len(arrivals):
            after = following[state, arrivals[np.uint64(time)]]
            if after < 0:
                break
            counts[state] += 1
            state, time = np.uint32(after), time + 1
        positions[chain], times[chain] = state, time
    return positions[times < pairs.shape[1]]


class Walk:
    """Chains on one `TransitionTable`. It counts visits, from which every statistic follows."""

    def __init__(self, table: TransitionTable, queues: Array) -> None:
        self.table = table
        self._positions = table.add(queues)
        one_at_a_time = isinstance(table.policy, FunctionPolicy) and not table.policy.batched
        self._look_ahead = 0 if one_at_a_time else _LOOK_AHEAD
        self._recent = np.zeros((len(queues), 0), dtype=np.int64)  # By chain first, to keep a chain's counts in cache.
        self.visits = self._recent.T.copy()

    @property
    def queues(self) -> Array:
        return self.table.index.states[self._positions]

    def advance(self, pairs: Array, measured: bool) -> None:
        """Play (chains, slots) arrival pairs."""
        times, table = np.zeros(len(pairs), dtype=np.int64), self.table
        while True:
            if self._recent.shape[1] < len(table):
                self._recent = np.pad(self._recent, ((0, 0), (0, len(table) * 3 // 2 - self._recent.shape[1])))
            stuck = _walk(table.next, pairs, self._positions, times, self._recent)
            if not len(stuck):
                return
            newest = np.arange(max(0, len(table) - self._look_ahead), len(table))
            table.expand(np.union1d(stuck, newest[table.next[newest, 0] < 0]))

    def close_window(self, measured: bool) -> tuple[Array, Array]:
        """Each chain's summed queues, and its least total queue, since the last call."""
        states, recent = self.table.index.states, self._recent.T[: len(self.table)]
        totals = states.sum(axis=1)
        floors = np.array([totals[column > 0].min() for column in recent.T])
        sums = recent.T.astype(np.float64) @ states
        if measured:
            self.visits = grown(self.visits, len(recent))
            self.visits += recent
        recent[:] = 0
        return sums, floors

    def summary(self) -> tuple[Moments, Array]:
        """The moments of the measured slots, and the matches on each edge."""
        table, model = self.table, self.table.model
        basis, states = Basis(model), table.index.states
        moments = Moments(self.visits.shape[1], basis.size, len(model.classes))
        seen = np.flatnonzero(self.visits.any(axis=1))
        for start in range(0, len(seen), _CHUNK):
            rows = seen[start : start + _CHUNK]
            values = basis.values(states[rows] @ basis.matrix)
            terms: Any = sum(
                probability * (basis.values(states[following] @ basis.matrix) - values)
                for probability, following in zip(model._arrivals.probabilities, table.next[rows].T, strict=True)
            )
            for chain, weights in enumerate(self.visits[rows].T):
                own = weights > 0
                moments.add_sample(chain, values[own], terms[own], states[rows[own]], weights[own])
        moments.totals = np.delete(moments.products[:, 0], np.s_[1 : 1 + basis.size], axis=1)
        return moments, self.visits[seen].sum(axis=1) @ table.matches[seen]
