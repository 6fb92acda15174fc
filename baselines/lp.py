"""Match the Longest on the edges that the fluid relaxation uses, in a market."""

import numpy as np

from gym_matching.files.lookup import ModelLike, as_market
from gym_matching.policy.compiled import CompiledPolicy, Rule, StateRule
from gym_matching.support import Array
from gym_matching.support.jit import helper
from gym_matching.workload.fluid import fluid_optimum


@helper
def _match(x: Array, chosen: Array, parameters: tuple[Array, Array]) -> int:
    (ends, used), longest = parameters, 0
    for edge in used:
        d, s = x[ends[edge, 0]], x[ends[edge, 1]]
        if d > 0 and s > 0 and d + s > longest:
            chosen[0], longest = edge, d + s
    for end in ends[max(chosen[0], 0), : 2 * (longest > 0)]:
        x[end] -= 1
    return int(longest > 0)


class LP(CompiledPolicy):
    """Among the edges with flow in the linear program, take the one whose two queues have the largest sum.

    Attributes:
        flow: That flow, by edge.
    """

    name = "lp"

    def __init__(self, model: ModelLike) -> None:
        super().__init__(market := as_market(model, self.name))
        self.flow = fluid_optimum(market).flows

    def rule(self) -> Rule:
        return StateRule(self.model.graph, _match, (self.model.graph.ends, np.flatnonzero(self.flow)))
