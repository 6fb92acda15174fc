"""Match the Longest."""

import numpy as np

from gym_matching.model import Market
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

from .maxweight import MaxWeight


@helper
def match_longest(x: Array, chosen: Array, lists: EdgeLists) -> int:
    """In a market: the fitting edge whose queues have the largest sum, the earliest on a tie."""
    best = -1
    longest = 0
    first, end = candidates(lists, lists.newest[SETTLED])
    for place in range(first, end):
        entry = lists.entries[np.uint64(place)]
        length = sum_over(x, entry) * is_feasible(x, entry)
        best = place if length > longest else best
        longest = max(length, longest)
    return finish_with(x, chosen, lists, best)


class Longest(MaxWeight):
    """Maximise u·∇h(x) over feasible matchings, for h = ‖x‖² (12)."""

    name = "longest"

    def _weights(self) -> Array:
        return np.ones(len(self.model.classes))

    def rule(self) -> Rule:
        if not isinstance(self.model, Market):
            return super().rule()
        lists = edge_lists(self.model.graph)
        return StateRule(self.model.graph, match_longest, lists, view=View(newest=lists.newest))
