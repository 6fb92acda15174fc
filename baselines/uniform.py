"""A uniformly random feasible action."""

import numpy as np

from gym_matching._jit import jit
from gym_matching._support import Array
from gym_matching.files.lookup import ModelLike
from gym_matching.model.actions.search import largest_matching
from gym_matching.policy.base import Seed

from ._compiled import CompiledPolicy, open_slot

_MANY_EDGES = 8


@jit
def _is_first(edges: Array, ends: Array, classes: int) -> bool:
    """Whether no earlier tuple of edges gives the same vector. Only a graph with cycles has such twins."""
    vector, first = np.zeros(classes, np.int64), np.empty_like(edges)
    for edge in edges:
        vector[ends[edge, 0]] += 1
        vector[ends[edge, 1]] += 1
    largest_matching(vector, ends, first)
    return bool((first == edges).all())


@jit
def _run(states: Array, demand: Array, supply: Array, edges: Array, ends: Array, rng: np.random.Generator) -> None:
    """Draw multisets of the edges that fit, uniformly, until one is a feasible action."""
    fitting, picks = np.empty(len(ends), np.int64), np.empty(edges.shape[1], np.int64)
    demands, supplies = ends[:, 0].astype(np.uint64), ends[:, 1].astype(np.uint64)
    for slot in range(len(edges)):
        x, count, room = open_slot(states, demand, supply, slot), 0, 0
        for edge in range(len(ends)):
            fits = min(x[demands[edge]], x[supplies[edge]])
            fitting[np.uint64(count)] = edge
            count, room = count + (fits > 0), room + fits
        size = min(room, len(picks)) if count <= _MANY_EDGES else largest_matching(x, ends, picks)
        feasible = False
        while not feasible:
            # Pólya's urn, with one ball for each edge and one for "no match", is uniform over multisets.
            matched, feasible = 0, True
            for k in range(size):
                ball = int(rng.random() * (count + 1 + k))
                pick = picks[k] = ball if ball <= count else picks[np.uint64(ball - count - 1)]
                if pick < count:
                    edge = edges[slot, np.uint64(matched)] = fitting[np.uint64(pick)]
                    d, s, matched = demands[edge], supplies[edge], matched + 1
                    x[d] -= 1
                    x[s] -= 1
                    if min(x[d], x[s]) < 0:
                        feasible = False
                        break
            if feasible and matched > 1 and len(ends) >= len(x):
                feasible = _is_first(np.sort(edges[slot, :matched]), ends, len(x))
            for k in range(0 if feasible else matched):
                x[demands[edges[slot, k]]] += 1
                x[supplies[edges[slot, k]]] += 1
                edges[slot, k] = -1


class Random(CompiledPolicy):
    """Uniform over the feasible vectors of U◇, the empty one included. It is not stable on every model."""

    name = "random"
    deterministic = False

    def __init__(self, model: ModelLike, seed: Seed = 0) -> None:
        super().__init__(model)
        self._rng = np.random.default_rng(seed)

    def reset(self, seed: Seed = None) -> None:
        if seed is not None:
            self._rng = np.random.default_rng(seed)

    def _run(self, states: Array, demand: Array, supply: Array, edges: Array) -> None:
        _run(states, demand, supply, edges, self.model.ends, self._rng)
