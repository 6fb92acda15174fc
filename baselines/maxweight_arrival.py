"""MaxWeight as the paper's experiment describes it, acting on the new items alone."""

from gym_matching.model.actions.search import TIE
from gym_matching.policy.arrival import ArrivalPolicy, Links, settle
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

_ROUNDING = 1e-15  # Weights that differ by less than this share are tied.


@helper
def _heaviest(queue: Array, item: int, other_new: int, links: Links, costs: Array, tie: float) -> int:
    """The link from class `item` to the waiting neighbour j of largest cⱼxⱼ, or −1. X counts the other new item."""
    best = -1
    to_beat = 0.0
    for link in range(links.starts[item], links.starts[item + 1]):
        j = links.neighbours[link]
        count = queue[j] + 1 if j == other_new else queue[j]
        weight = costs[j] * count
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
    """Each new item takes the waiting neighbour j of largest cⱼxⱼ. A tie goes to the earlier edge.

    This is MaxWeight as the paper's experiment describes it. The two new items match each other only if neither finds a
    waiting partner.

    Args:
        model: A `Model`, a scenario's name, a model file or an environment.

    Raises:
        ModelError: If `model` is a market.
        PolicyError: If the model allows fewer than two matches in a slot.

    Example:
        >>> from gym_matching.baselines import MaxWeightArrival
        >>> MaxWeightArrival("N").match([1, 0, 0, 1]).tolist()
        [1, 0, 0, 1]
    """

    name = "maxweight-arrival"

    def serve(self, queue: Array, demand: Array, supply: Array, edges: Array, memory: None) -> None:
        _serve(queue, demand, supply, edges, self.links, self.model.costs, TIE * self.model.costs.min())
