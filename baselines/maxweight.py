"""Cost-weighted MaxWeight."""

import numpy as np

from gym_matching.files.lookup import as_slotted
from gym_matching.model.actions.search import Search, best_matching, new_search
from gym_matching.policy.compiled import CompiledPolicy, Rule, StateRule
from gym_matching.support import Array
from gym_matching.support.jit import helper


@helper
def _match(x: Array, chosen: Array, parameters: tuple[Array, Array, Search]) -> int:
    weights, gradient, search = parameters
    for i in range(len(x)):
        gradient[i] = 2 * weights[i] * x[i]
    return best_matching(x, gradient, 0, chosen, search)


class MaxWeight(CompiledPolicy):
    """Maximise u·∇h(x) over feasible matchings, for h = Σ cᵢxᵢ²."""

    name = "maxweight"

    def _weights(self) -> Array:
        return as_slotted(self.model, "MaxWeight", "greedy, longest or lp").costs

    def rule(self) -> Rule:
        graph, weights = self.model.graph, np.array(self._weights(), dtype=np.float64)
        return StateRule(graph, _match, (weights, np.empty_like(weights), new_search(graph, weights.min())))
