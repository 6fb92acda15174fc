"""Cost-weighted MaxWeight."""

from typing import NamedTuple

import numpy as np

from gym_matching.lookup import as_slotted_model
from gym_matching.model.actions.search import Search, best_matching, new_search
from gym_matching.model.graph import Graph
from gym_matching.policy.compiled import CompiledPolicy, Rule, StateRule
from gym_matching.support import Array
from gym_matching.support.jit import helper


class QuadraticValue(NamedTuple):
    """h = Σ wᵢxᵢ², with the working memory that its kernel needs."""

    weights: Array
    gradient: Array
    search: Search


def quadratic_value(graph: Graph, weights: Array) -> QuadraticValue:
    """The kernel's parameters for these weights."""
    weights = np.array(weights, dtype=np.float64)
    return QuadraticValue(weights, np.empty_like(weights), new_search(graph, weights.min()))


@helper
def match_max_weight(x: Array, chosen: Array, value: QuadraticValue) -> int:
    """The kernel: take the best matching out of `x`, write its edges into `chosen`, and count them."""
    for i in range(len(x)):
        value.gradient[i] = 2 * value.weights[i] * x[i]
    return best_matching(x, value.gradient, 0, chosen, value.search)


def max_weight_rule(graph: Graph, weights: Array) -> StateRule:
    """The kernel together with its parameters."""
    return StateRule(graph, match_max_weight, quadratic_value(graph, weights))


class MaxWeight(CompiledPolicy):
    """Cost-weighted MaxWeight: maximise u·∇h(x) over the feasible matchings u, for h = Σ cᵢxᵢ².

    A tie goes to the earliest action. Scores within 10⁻⁹ of the least unit cost are tied.

    Args:
        model: A `Model`, a scenario's name, a model file or an environment.

    Example:
        >>> from gym_matching.baselines import MaxWeight
        >>> MaxWeight("N").match([3, 0, 0, 3]).tolist()
        [3, 0, 0, 3]
    """

    name = "maxweight"

    def rule(self) -> Rule:
        model = as_slotted_model(self.model, "MaxWeight", "greedy, longest or lp")
        return max_weight_rule(model.graph, model.costs)
