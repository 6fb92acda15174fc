"""Simulation that asks the policy in every slot: for memory, chance, and models with too many states.

The correction here uses E[f(X next) | X, U] − f(X), which needs only the decision that was taken.
"""

import copy

import numpy as np

from gym_matching._jit import jit
from gym_matching._support import Array
from gym_matching.model import Model
from gym_matching.policy.base import Policy, checked_match
from gym_matching.simulation.correction import Basis, Moments

_SAMPLE_EVERY = 32


@jit
def _replay(
    queue: Array, demand: Array, supply: Array, edges: Array, ends: Array, matrix: Array, sums: Array, workloads: Array
) -> tuple[Array, Array, Array, Array, int]:
    """Follow one chain's record, filling in its summed queues and the workloads of each X and Q.

    Returns the matches on each edge, the `moves` of `Basis.total_terms`, the coordinates of a sample
    of X with the queues that they left, and the least total queue.
    """
    slots, size, sets = len(edges), matrix.shape[1], workloads.shape[1]
    samples = -(-slots // _SAMPLE_EVERY)
    states, queues = np.empty((samples, size)), np.empty((samples, len(queue)))
    matches, moves = np.zeros(len(ends), np.int64), np.zeros((len(queue), 1 + size))
    y, total, floor = np.zeros(size), queue.sum(), 1 << 62
    for i in range(len(queue)):
        sums[i] = slots * queue[i]
        for j in range(size):
            y[j] += queue[i] * matrix[i, j]
    for slot in range(slots):
        floor, sampled = min(floor, total), slot % _SAMPLE_EVERY == 0
        for k in range(-1, edges.shape[1]):  # The arrival, and then each match.
            if k < 0:
                d, s, change = np.uint64(demand[slot]), np.uint64(supply[slot]), 1
                moves[d, 0] += 1
                moves[s, 0] += 1
                for j in range(size):
                    around = 2 * y[j] + matrix[d, j] + matrix[s, j]
                    moves[d, np.uint64(1 + j)] += around
                    moves[s, np.uint64(1 + j)] += around
                    y[j] = around - y[j]
                for j in range(sets):
                    workloads[0, j, slot] = y[np.uint64(size - sets + j)]
                for j in range(size if sampled else 0):
                    states[slot // _SAMPLE_EVERY, j] = y[j]
            elif edges[slot, k] >= 0:
                edge = np.uint64(edges[slot, k])
                d, s, change = np.uint64(ends[edge, 0]), np.uint64(ends[edge, 1]), -1
                matches[edge] += 1
                for j in range(size):
                    y[j] -= matrix[d, j] + matrix[s, j]
            else:
                break
            queue[d] += change
            queue[s] += change
            sums[d] += change * (slots - slot)
            sums[s] += change * (slots - slot)
            total += 2 * change
        for j in range(sets):
            workloads[1, j, slot] = y[np.uint64(size - sets + j)]
        for i in range(len(queue) if sampled else 0):
            queues[slot // _SAMPLE_EVERY, i] = queue[i]
    return matches, moves, states, queues, floor


class Direct:
    """Chains that run in the policy's own compiled loop, if it has one, and else in step through `match`."""

    def __init__(self, model: Model, policy: Policy, queues: Array, seed: np.random.SeedSequence) -> None:
        self._model, self._policy, self.queues = model, policy, queues.copy()
        self._copies = [policy] * len(queues)
        if not policy.deterministic:
            self._copies = [copy.deepcopy(policy) for _ in queues]
            for own, own_seed in zip(self._copies, seed.generate_state(len(queues)).tolist(), strict=True):
                own.reset(own_seed)
        self._basis = Basis(model)
        self._moments = Moments(len(queues), self._basis.size, len(model.classes))
        self._matches = np.zeros(len(model.edges), dtype=np.int64)
        self._sums, self._floors = np.zeros(queues.shape), np.full(len(queues), np.inf)

    def _in_step(self, policy: Policy, queues: Array, demand: Array, supply: Array) -> Array:
        """The edges of several chains, asking the policy about all of them at once."""
        edges, chains = (
            np.empty((*demand.shape, self._model.max_matches), dtype=np.int64),
            np.arange(len(queues)),
        )
        for slot in range(demand.shape[1]):
            queues[chains, demand[:, slot]] += 1
            queues[chains, supply[:, slot]] += 1
            matchings, edges[:, slot] = checked_match(policy, self._model, queues)
            queues -= matchings
        return edges

    def advance(self, pairs: Array, measured: bool) -> None:
        law = self._model._arrivals
        shared = None
        if self._policy.deterministic and not self._policy._compiled:
            shared = self._in_step(self._policy, self.queues.copy(), law.demand[pairs], law.supply[pairs])
        for chain, (policy, queue) in enumerate(zip(self._copies, self.queues, strict=True)):
            demand, supply = law.demand.take(pairs[chain]), law.supply.take(pairs[chain])
            if shared is not None:
                edges = shared[chain]
            elif policy._compiled:
                edges = policy._play(queue.copy(), demand, supply)
            else:
                edges = self._in_step(policy, queue[None].copy(), demand[None], supply[None])[0]
            self._record(chain, demand, supply, edges, measured)

    def _record(self, chain: int, demand: Array, supply: Array, edges: Array, measured: bool) -> None:
        basis, queue = self._basis, self.queues[chain]
        start, sums = queue.copy(), np.empty_like(queue)
        workloads = np.empty((2, len(basis.workloads), len(edges)), dtype=np.int64)
        matches, moves, states, queues, floor = _replay(
            queue, demand, supply, edges, self._model.ends, basis.matrix, sums, workloads
        )
        self._sums[chain] += sums + start - queue  # As in `Walk`: the queue that a slot starts from.
        self._floors[chain] = min(self._floors[chain], floor)
        if measured:
            self._matches += matches
            first, last, summed = np.array([start, queue, sums]) @ basis.matrix
            terms = basis.total_terms(first, last, summed, moves, workloads)
            self._moments.totals[chain] += np.r_[len(edges), terms, sums]
            values = basis.values(states)
            terms = basis.values(queues @ basis.matrix, after_arrival=True) - values
            self._moments.add_sample(chain, values, terms, queues, np.ones(len(queues)))

    def close_window(self, measured: bool) -> tuple[Array, Array]:
        """Each chain's summed queues, and its least total queue, since the last call."""
        window = self._sums, self._floors
        self._sums, self._floors = np.zeros_like(self._sums), np.full_like(self._floors, np.inf)
        return window

    def summary(self) -> tuple[Moments, Array]:
        """The moments of the measured slots, and the matches on each edge."""
        return self._moments, self._matches
