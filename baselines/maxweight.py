"""Cost-weighted MaxWeight."""

import numpy as np

from gym_matching._jit import jit
from gym_matching._support import Array
from gym_matching.model.actions.search import best_matching

from ._compiled import CompiledPolicy, open_slot, remove


@jit
def _run(states: Array, demand: Array, supply: Array, edges: Array, ends: Array, weights: Array) -> None:
    gradient, no_cross = np.empty(len(weights)), np.zeros(len(ends), np.bool_)
    for slot in range(len(edges)):
        x = open_slot(states, demand, supply, slot)
        for i in range(len(x)):
            gradient[i] = 2 * weights[i] * x[i]
        best_matching(x, gradient, ends, no_cross, 0, edges[slot])
        remove(x, ends, edges, slot)


class MaxWeight(CompiledPolicy):
    """Maximise u·∇h(x) over feasible matchings, for h = Σ cᵢxᵢ²."""

    name = "maxweight"

    def _weights(self) -> Array:
        return self.model.costs

    def _run(self, states: Array, demand: Array, supply: Array, edges: Array) -> None:
        _run(states, demand, supply, edges, self.model.ends, self._weights().copy())
