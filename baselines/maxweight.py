"""Cost-weighted MaxWeight."""

from typing import NamedTuple

import numpy as np

from gym_matching.lookup import as_slotted_model
from gym_matching.model.actions.search import Search, best_matching, new_search
from gym_matching.model.graph import Graph
from gym_matching.policy.compiled import CompiledPolicy, Rule, StateRule
from gym_matching.support import Array
from gym_matching.support.jit import helper


class Weighing(NamedTuple):
    weights: Array
    gradient: Array
    search: Search


def new_weighing(graph: Graph, weights: Array) -> Weighing:
    weights = np.array(weights, dtype=np.float64)
    return Weighing(weights, np.empty_like(weights), new_search(graph, weights.min()))


@helper
def match_heaviest(x: Array, chosen: Array, weighing: Weighing) -> int:
    for i in range(len(x)):
        weighing.gradient[i] = 2 * weighing.weights[i] * x[i]
    return best_matching(x, weighing.gradient, 0, chosen, weighing.search)


class MaxWeight(CompiledPolicy):
    """Maximise u·∇h(x) over feasible matchings, for h = Σ cᵢxᵢ²."""

    name = "maxweight"

    def _weights(self) -> Array:
        return as_slotted_model(self.model, "MaxWeight", "greedy, longest or lp").costs

    def rule(self) -> Rule:
        graph = self.model.graph
        return StateRule(graph, match_heaviest, new_weighing(graph, self._weights()))
