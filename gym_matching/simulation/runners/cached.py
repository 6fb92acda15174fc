"""Simulation by a compiled walk over remembered decisions. It returns to Python only for new states.

It counts each chain's visits to each queue, and every statistic follows from those counts. The correction of
`correction.py` uses ψ(Q) = E[f(next Q) | Q] − f(Q), which the table gives exactly.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from gym_matching.interop.functions import FunctionPolicy
from gym_matching.simulation.control_variates import Moments
from gym_matching.simulation.backends import backend_of
from gym_matching.simulation.runners.base import Summary, Window, by_length, replication_generators
from gym_matching.simulation.runners.index import grown
from gym_matching.simulation.runners.transitions import TransitionTable
from gym_matching.support import Array
from gym_matching.support.threads import in_threads

_CHUNK = 2**13
# A batched call has a fixed cost, so it also takes some of the newest queues, up to this many steps beyond a chain.
_LOOK_AHEAD = 32
_STEPS_AHEAD = 16
_SMOOTHING_STEPS = 3
_MOST_NEIGHBOURS = 1_000
_WORTH_THREADS = 100_000  # Steps. Fewer take less time than waking a thread does.


class CachedRunner:
    """Chains on one `TransitionTable`. The table grows only while all chains wait, so threads cannot change it."""

    block = 2**17

    def __init__(self, table: TransitionTable, queues: Array, seed: int, jobs: int = 1) -> None:
        self.table = table
        self._jobs = jobs
        self.positions = table.add(queues)
        self._generators = replication_generators(seed, len(queues))
        one_at_a_time = isinstance(table.policy, FunctionPolicy) and not table.policy.batched
        self._look_ahead = 0 if one_at_a_time else _LOOK_AHEAD
        self._ahead: dict[int, int] = {}  # The queues to expand next, and how many steps each lies beyond a chain.
        self._recent = np.zeros((len(queues), 0), dtype=np.int64)  # By chain first, to keep a chain's counts in cache.
        self.visits = self._recent.T.copy()

    @property
    def queues(self) -> Array:
        return self.table.index.states[self.positions]

    def advance(self, steps: int, measured: bool) -> None:
        table = self.table
        chains = len(self.positions)
        times = np.zeros(chains, dtype=np.int64)
        size = -(-chains // self._jobs)
        groups = [slice(first, first + size) for first in range(0, chains, size)]
        movers = {}

        def move(group: slice) -> None:
            if group.start not in movers:
                movers[group.start] = backend_of(table.model).mover(self._generators[group], steps)
            movers[group.start].move(
                table.next, table.index.store, self.positions[group], times[group], self._recent[group]
            )

        while True:
            if self._recent.shape[1] < len(table):
                self._recent = np.pad(self._recent, ((0, 0), (0, len(table) * 3 // 2 - self._recent.shape[1])))
            in_threads(move, groups, self._jobs if chains * steps - times.sum() > _WORTH_THREADS else 1)
            if not len(stuck := self.positions[times < steps]):
                return
            self._expand(stuck)

    def _expand(self, stuck: Array) -> None:
        """Expand the queues where chains wait, and the nearest of those that the last call found."""
        table = self.table
        known = len(self.table)
        depths = self._ahead | dict.fromkeys(stuck.tolist(), 0)
        table.expand(numbers := np.array(list(depths)))
        following = table.next[numbers]
        found = np.full(len(table) - known, _STEPS_AHEAD + 1)
        rows, events = np.nonzero(following >= known)
        np.minimum.at(found, following[rows, events] - known, np.array(list(depths.values()))[rows] + 1)
        nearest = np.argsort(found, kind="stable")[: self._look_ahead]
        nearest = nearest[found[nearest] <= _STEPS_AHEAD]
        self._ahead = dict(zip((known + nearest).tolist(), found[nearest].tolist(), strict=True))

    def close_window(self, measured: bool) -> Window:
        recent = self._recent.T[: len(self.table)]
        seen = np.flatnonzero(recent.any(axis=1))
        states = self.table.index.states[seen]
        counts = recent[seen]
        floors = np.where(counts > 0, (states @ ~self.table.model.dynamics.can_leave)[:, None], np.inf).min(axis=0)
        stepping = self.table.chances(seen) @ self.table.model.dynamics.decides
        window = Window(
            counts.T @ (states * stepping[:, None].round(12)), floors, self.table.can_shrink(seen) @ counts > 0
        )
        if measured:
            self.visits = grown(self.visits, len(recent))
            self.visits += recent
        recent[:] = 0
        return window

    def _smoothed(self) -> Array:
        """The visits, moved on a few steps by the chain's own chances.

        A fit to the visited queues alone can be exact there and wild one step away, which no spread among the chains
        would show. This gives those neighbours their due weight. It is no less a sample of the steady state, so long
        as every neighbour is expanded. Where they are too many, the visits are left as they are: a run that varied
        so much cannot be fitted exactly.
        """
        table = self.table
        weights = self.visits.astype(np.float64)
        for _ in range(_SMOOTHING_STEPS):
            seen = np.flatnonzero(weights.any(axis=1))
            new = np.unique(table.next[seen][table.next[table.next[seen], 0] < 0])
            if len(new) > _MOST_NEIGHBOURS or len(table) + len(new) * table.next.shape[1] > table.max_states:
                break
            table.expand(new)
            starts = np.arange(len(seen) + 1) * table.next.shape[1]
            moves = csr_array((table.chances(seen).ravel(), table.next[seen].ravel(), starts), (len(seen), len(table)))
            weights = moves.T @ weights[seen]
        return weights

    def summary(self) -> Summary:
        table = self.table
        model = self.table.model
        weights = self._smoothed()
        basis = backend_of(model).basis
        states = table.index.states
        moments = Moments(weights.shape[1], basis.steps, len(model.dynamics.prices))
        seen = np.flatnonzero(weights.any(axis=1))
        for start in range(0, len(seen), _CHUNK):
            rows = seen[start : start + _CHUNK]
            reached, places = np.unique(np.column_stack([rows, table.next[rows]]), return_inverse=True)
            known = basis.values(states[reached] @ basis.matrix)
            places = places.reshape(len(rows), -1)
            values = known[places[:, 0]]
            terms: Any = sum(
                chances[:, None] * (known[following] - values)
                for chances, following in zip(table.chances(rows).T, places.T[1:], strict=True)
            )
            # Where events come at a varying pace, everything is per unit of time.
            pace = model.dynamics.pace(states[rows])[:, None]
            targets = np.hstack([states[rows], table.matches[rows] * pace])[:, : len(model.dynamics.prices)]
            moments.add_samples(values, terms * pace, targets, weights[rows] / pace)
        moments.totals = np.delete(moments.products[:, 0], np.s_[1 : 1 + basis.size], axis=1)
        seen = np.flatnonzero(self.visits.any(axis=1))
        visits = self.visits[seen].sum(axis=1)
        safeguard_rule = table.policy.safeguard_rule
        crowded = safeguard_rule.share(model, states[seen], visits) if safeguard_rule else 0.0
        lengths = by_length(states[seen], visits / model.dynamics.pace(states[seen]))
        return Summary(moments, visits @ table.matches[seen], crowded, lengths)
