"""Match the Longest on the edges that the fluid relaxation uses, in a market."""

import numpy as np

from gym_matching.lookup import ModelLike, as_market
from gym_matching.policy.compiled import CompiledPolicy, Rule, StateRule, View
from gym_matching.policy.edge_lists import EdgeLists, edge_lists
from gym_matching.relaxations.fluid import fluid_optimum
from gym_matching.support import Array
from gym_matching.support.jit import helper

from .arguments import checked_count
from .longest import match_longest

_NEVER_REACHED = 2**62  # A longer threshold acts the same, and would not fit in the kernel's integers.


@helper
def _match_by_threshold(x: Array, chosen: Array, parameters: tuple[EdgeLists, EdgeLists, int]) -> int:
    with_flow, all_edges, threshold = parameters
    longest = 0
    for count in x:
        longest = max(longest, count)
    return match_longest(x, chosen, all_edges if longest >= threshold else with_flow)


class LP(CompiledPolicy):
    """Match the Longest, restricted to the edges that carry flow in the market's fluid relaxation.

    The fluid relaxation is a linear program in the mean rates of matches. Among its feasible edges, the policy matches
    the one whose queues have the largest sum.

    Args:
        model: A `Market`, a scenario's name, a market file or an environment.
        threshold: Any edge may be used while some queue is at least this long. By default the others never are.

    Attributes:
        flow: The linear program's rate of matches on each edge.

    Raises:
        ModelError: If `model` is not a market.
        PolicyError: If `threshold` is not a whole number, zero or more.

    Example:
        >>> import gym_matching as gm
        >>> round(gm.exact_cost("Pool", gm.baselines.LP("Pool")).cost, 2)
        -11.53
    """

    name = "lp"

    def __init__(self, model: ModelLike, threshold: int | None = None) -> None:
        market = as_market(model, self.name)
        super().__init__(market)
        self.flow = fluid_optimum(market).flows
        self.threshold = None if threshold is None else checked_count(threshold, "threshold")

    def rule(self) -> Rule:
        graph = self.model.graph
        used = edge_lists(graph, np.flatnonzero(self.flow))
        if self.threshold is None:
            return StateRule(graph, match_longest, used, view=View(newest=used.newest))
        return StateRule(graph, _match_by_threshold, (used, edge_lists(graph), min(self.threshold, _NEVER_REACHED)))
