"""What the policies that depend on X alone share: one compiled loop serves a batch and a chain."""

import numpy as np

from gym_matching._jit import inline
from gym_matching._support import Array
from gym_matching.model.actions.numbering import edges_to_vectors
from gym_matching.policy import Policy

_NO_ARRIVALS = np.empty(0, dtype=np.int64)


@inline
def open_slot(states: Array, demand: Array, supply: Array, slot: int) -> Array:
    """X for this slot: the next row of a batch or, given arrivals, the one row plus the next pair."""
    x = states[0 if len(demand) else slot]
    if len(demand):
        x[demand[slot]] += 1
        x[supply[slot]] += 1
    return x


@inline
def remove(x: Array, ends: Array, edges: Array, slot: int) -> None:
    """Take this slot's matches out of x."""
    for k in range(edges.shape[1]):
        if edges[slot, k] < 0:
            break
        x[ends[edges[slot, k], 0]] -= 1
        x[ends[edges[slot, k], 1]] -= 1


class CompiledPolicy(Policy):
    def _run(self, states: Array, demand: Array, supply: Array, edges: Array) -> None:
        """For each row of `edges`: `open_slot`, write the matched edges, and `remove` them."""
        raise NotImplementedError

    def _edges(self, states: Array, demand: Array, supply: Array) -> Array:
        edges = np.full((len(demand) or len(states), self.model.max_matches), -1)
        self._run(states, demand, supply, edges)
        return edges

    def decide(self, states: Array) -> Array:
        edges = self._edges(np.array(states, dtype=np.int64, order="C"), _NO_ARRIVALS, _NO_ARRIVALS)
        return edges_to_vectors(self.model, edges)

    def _play(self, queue: Array, demand: Array, supply: Array) -> Array:
        return self._edges(queue[None], demand, supply)
