"""Match the Longest on the edges that the fluid relaxation uses, in a market."""

import numpy as np

from gym_matching.arguments import whole_number
from gym_matching.errors import PolicyError
from gym_matching.lookup import ModelLike, as_market
from gym_matching.policy.compiled import CompiledPolicy, Rule, StateRule, View
from gym_matching.policy.edge_lists import EdgeLists, edge_lists
from gym_matching.relaxations.fluid import fluid_optimum
from gym_matching.support import Array
from gym_matching.support.jit import helper

from .longest import match_longest


@helper
def _match_by_threshold(x: Array, chosen: Array, parameters: tuple[EdgeLists, EdgeLists, int]) -> int:
    used, every, threshold = parameters
    longest = 0
    for count in x:
        longest = max(longest, count)
    return match_longest(x, chosen, every if longest >= threshold else used)


class LP(CompiledPolicy):
    """Among the edges with flow in the linear program, take the one whose queues have the largest sum.

    Args:
        threshold: Any edge may be used while some queue is at least this long.

    Attributes:
        flow: That flow, by edge.
    """

    name = "lp"

    def __init__(self, model: ModelLike, threshold: int | None = None) -> None:
        super().__init__(market := as_market(model, self.name))
        self.flow = fluid_optimum(market).flows
        try:
            self.threshold = None if threshold is None else whole_number(threshold, "threshold")
        except ValueError as error:
            raise PolicyError(str(error)) from None

    def rule(self) -> Rule:
        graph = self.model.graph
        used = edge_lists(graph, np.flatnonzero(self.flow))
        if self.threshold is None:
            return StateRule(graph, match_longest, used, view=View(newest=used.newest))
        return StateRule(graph, _match_by_threshold, (used, edge_lists(graph), self.threshold))
