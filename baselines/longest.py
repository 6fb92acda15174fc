"""Match the Longest."""

import numpy as np

from gym_matching.model.graph import Graph
from gym_matching.policy.compiled import Rule, StateRule, View
from gym_matching.policy.edge_lists import (
    SETTLED,
    EdgeLists,
    candidates,
    edge_lists,
    finish_with,
    is_feasible,
    sum_over,
)
from gym_matching.support import Array
from gym_matching.support.jit import helper

from .maxweight import MaxWeight, max_weight_rule


@helper
def match_longest(x: Array, chosen: Array, lists: EdgeLists) -> int:
    """In a market: match the feasible edge whose queues have the largest sum. A tie goes to the earlier edge."""
    best = -1
    longest = 0
    first, end = candidates(lists, lists.newest[SETTLED])
    for place in range(first, end):
        entry = lists.entries[np.uint64(place)]
        length = sum_over(x, entry) * is_feasible(x, entry)  # A branch here would often be mispredicted.
        best = place if length > longest else best
        longest = max(length, longest)
    return finish_with(x, chosen, lists, best)


def _model_rule(graph: Graph) -> StateRule:
    return max_weight_rule(graph, np.ones(len(graph.classes)))


def _market_rule(graph: Graph) -> StateRule:
    lists = edge_lists(graph)
    return StateRule(graph, match_longest, lists, view=View(newest=lists.newest))


_RULE_OF_KIND = {"model": _model_rule, "market": _market_rule}


class Longest(MaxWeight):
    """Match the Longest: maximise u·∇h(x) over the feasible matchings u, for h = ‖x‖² (12).

    It needs only the graph. In a market it matches the feasible edge whose queues have the largest sum.

    Args:
        model: A `Model` or a `Market`, a scenario's name, a model file or an environment.

    Example:
        >>> from gym_matching.baselines import Longest
        >>> Longest("N").match([2, 0, 1, 1]).tolist()
        [2, 0, 1, 1]
    """

    name = "longest"

    def rule(self) -> Rule:
        return _RULE_OF_KIND[self.model.kind](self.model.graph)
