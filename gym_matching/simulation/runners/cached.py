"""Simulation by a compiled walk over cached decisions. It returns to Python only for new states.

It counts each replication's visits to each queue, and every statistic follows from those counts. The control variates
are ψ(Q) = E[f(next Q) | Q] − f(Q), which the table gives exactly.
"""

import math

import numpy as np
from scipy.sparse import csr_array

from gym_matching.simulation.backends import CachedWalk, backend_of
from gym_matching.simulation.control_variates import Moments
from gym_matching.simulation.lengths import LengthTimes
from gym_matching.simulation.runners.base import Summary, Window, replication_generators
from gym_matching.simulation.runners.index import grown
from gym_matching.simulation.runners.transitions import TransitionTable
from gym_matching.support import Array
from gym_matching.support.threads import in_threads

_CHUNK = 2**13  # Queues whose control variates are computed at once, which bounds the memory.

# A batched call of the policy has a fixed cost, so it also expands some queues that a replication may reach soon.
_QUEUES_AHEAD = 32
_STEPS_AHEAD = 16  # How far those may lie beyond a replication.

_SMOOTHING_STEPS = 3  # See `_smoothed_visits`.
_MOST_NEIGHBOURS = 1_000  # That one step of smoothing may expand.
_WORTH_THREADS = 100_000  # Steps. Fewer take less time than waking a thread does.


class CachedRunner:
    """Replications on one `TransitionTable`. It grows only while all of them wait, so threads never see it change.

    Attributes:
        positions: The number of each replication's queue.
        visits: The measured visits, as (queues, replications).
    """

    block = 2**17

    def __init__(self, table: TransitionTable, queues: Array, seed: int, jobs: int = 1) -> None:
        self.table = table
        self._backend = backend_of(table.model)
        self._jobs = jobs
        self.positions = table.add(queues)
        self._generators = replication_generators(seed, len(queues))
        self._queues_ahead = _QUEUES_AHEAD if table.decides_in_batches else 0
        self._ahead: dict[
            int, int
        ] = {}  # The queues to expand next, and how many steps each lies beyond a replication.
        # The visits in the current window. Each replication has a row, which then stays in its core's cache.
        self._recent = np.zeros((len(queues), 0), dtype=np.int64)
        self.visits = self._recent.T.copy()

    @property
    def queues(self) -> Array:
        return self.table.index.states[self.positions]

    def advance(self, steps: int, measured: bool) -> None:
        table = self.table
        replications = len(self.positions)
        times = np.zeros(replications, dtype=np.int64)
        group_size = math.ceil(replications / self._jobs)
        groups = [slice(first, first + group_size) for first in range(0, replications, group_size)]
        walks: dict[int, CachedWalk] = {}

        def move(group: slice) -> None:
            if group.start not in walks:  # Made here, so that each thread draws its own group's arrivals.
                walks[group.start] = self._backend.cached_walk(self._generators[group], steps)
            walk = walks[group.start]
            walk.move(table.next, table.index.store, self.positions[group], times[group], self._recent[group])

        while True:
            capacity = self._recent.shape[1]
            if capacity < len(table):
                self._recent = np.pad(self._recent, ((0, 0), (0, len(table) * 3 // 2 - capacity)))
            steps_left = replications * steps - times.sum()
            in_threads(move, groups, self._jobs if steps_left > _WORTH_THREADS else 1)
            waiting = self.positions[times < steps]
            if not len(waiting):
                return
            self._expand(waiting)

    def _expand(self, waiting: Array) -> None:
        """Expand the queues where replications wait, and the nearest of those that the last call found."""
        table = self.table
        known = len(table)
        distance_of = self._ahead | dict.fromkeys(waiting.tolist(), 0)
        numbers = np.array(list(distance_of))
        distances = np.array(list(distance_of.values()))
        table.expand(numbers)

        following = table.next[numbers]
        rows, events = np.nonzero(following >= known)
        new_distances = np.full(len(table) - known, _STEPS_AHEAD + 1)
        np.minimum.at(new_distances, following[rows, events] - known, distances[rows] + 1)
        nearest = np.argsort(new_distances, kind="stable")[: self._queues_ahead]
        nearest = nearest[new_distances[nearest] <= _STEPS_AHEAD]
        self._ahead = dict(zip((known + nearest).tolist(), new_distances[nearest].tolist(), strict=True))

    def close_window(self, measured: bool) -> Window:
        table = self.table
        dynamics = table.model.dynamics
        recent = self._recent.T[: len(table)]
        seen = np.flatnonzero(recent.any(axis=1))
        states = table.index.states[seen]
        counts = recent[seen]
        totals = states @ ~dynamics.can_leave
        # A visit counts as a step only if its event is an arrival. Rounding makes that chance exactly 1 in a `Model`.
        arrival_chances = (table.chances(seen) @ dynamics.decides).round(12)
        window = Window(
            sums=counts.T @ (states * arrival_chances[:, None]),
            floors=np.where(counts > 0, totals[:, None], np.inf).min(axis=0),
            shrank=table.can_shrink(seen) @ counts > 0,
        )
        if measured:
            self.visits = grown(self.visits, len(recent))
            self.visits += recent
        recent[:] = 0
        return window

    def _smoothed_visits(self) -> Array:
        """The visits, moved on a few steps by the table's transition probabilities.

        A fit to the visited queues alone can be exact there and far off one step away, which no spread among the
        replications would show. This gives those neighbours their due weight. It is still a sample of the steady
        state, so long as every neighbour is expanded. Where they are too many, the visits are left as they are: a run
        that varied so much cannot be fitted exactly.
        """
        table = self.table
        events = table.next.shape[1]
        weights = self.visits.astype(np.float64)
        for _ in range(_SMOOTHING_STEPS):
            seen = np.flatnonzero(weights.any(axis=1))
            neighbours = table.next[seen]
            new = np.unique(neighbours[~table.expanded[neighbours]])
            if len(new) > _MOST_NEIGHBOURS or len(table) + len(new) * events > table.max_states:
                break
            table.expand(new)
            starts = np.arange(len(seen) + 1) * events
            moves = csr_array((table.chances(seen).ravel(), table.next[seen].ravel(), starts), (len(seen), len(table)))
            weights = moves.T @ weights[seen]
        return weights

    def _moments(self) -> Moments:
        """The sums that the control variates need, over the smoothed visits."""
        table = self.table
        dynamics = table.model.dynamics
        weights = self._smoothed_visits()
        basis = self._backend.basis
        states = table.index.states
        moments = Moments(weights.shape[1], basis.steps, len(dynamics.prices))
        seen = np.flatnonzero(weights.any(axis=1))
        for start in range(0, len(seen), _CHUNK):
            rows = seen[start : start + _CHUNK]
            # Compute f once for each queue that is in this chunk or follows one that is.
            reached, places = np.unique(np.column_stack([rows, table.next[rows]]), return_inverse=True)
            reached_values = basis.values(states[reached] @ basis.matrix)
            places = places.reshape(len(rows), -1)
            values = reached_values[places[:, 0]]
            terms = np.zeros_like(values)
            for chances, following in zip(table.chances(rows).T, places.T[1:], strict=True):
                terms += chances[:, None] * (reached_values[following] - values)
            # Where events come at a varying pace, everything is per unit of time.
            pace = dynamics.pace(states[rows])[:, None]
            targets = np.hstack([states[rows], table.matches[rows] * pace])[:, : len(dynamics.prices)]
            moments.add_samples(values, terms * pace, targets, weights[rows] / pace)
        moments.take_totals_from_samples()
        return moments

    def summary(self) -> Summary:
        table = self.table
        model = table.model
        moments = self._moments()
        seen = np.flatnonzero(self.visits.any(axis=1))
        states = table.index.states[seen]
        visits = self.visits[seen].sum(axis=1)
        safeguard_rule = table.policy.safeguard_rule
        return Summary(
            moments,
            matches=visits @ table.matches[seen],
            safeguard_share=safeguard_rule.share(model, states, visits) if safeguard_rule else 0.0,
            lengths=LengthTimes.of_queues(states, visits / model.dynamics.pace(states)),
        )
