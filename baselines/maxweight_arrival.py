"""MaxWeight as the paper's experiment describes it, acting on the new items alone."""

from gym_matching.model.actions.search import TIE
from gym_matching.policy.arrival import ArrivalPolicy, Links, settle
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

_ROUNDING = 1e-15


@helper
def _heaviest(queue: Array, item: int, other_new: int, links: Links, costs: Array, tie: float) -> int:
    best = -1
    to_beat = 0.0
    for link in range(links.starts[item], links.starts[item + 1]):
        j = links.neighbours[link]
        weight = costs[j] * (queue[j] + (j == other_new))
        if queue[j] > 0 and weight > to_beat:
            best = link
            to_beat = weight + max(tie, _ROUNDING * weight)
    return best


@jit
def _serve(queue: Array, demand: Array, supply: Array, edges: Array, links: Links, costs: Array, tie: float) -> None:
    for slot in range(len(edges)):
        d = demand[slot]
        s = supply[slot]
        link_d = _heaviest(queue, d, s, links, costs, tie)
        link_s = _heaviest(queue, s, d, links, costs, tie)
        settle(queue, d, s, link_d, link_s, links, edges[slot])


class MaxWeightArrival(ArrivalPolicy):
    """Each new item takes the waiting neighbour j of largest cⱼxⱼ. Ties go to the earlier edge."""

    name = "maxweight-arrival"

    def serve(self, queue: Array, demand: Array, supply: Array, edges: Array, memory: None) -> None:
        _serve(queue, demand, supply, edges, self.links, self.model.costs, TIE * self.model.costs.min())
