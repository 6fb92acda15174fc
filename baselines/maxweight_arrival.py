"""MaxWeight as the paper's experiment describes it, acting on the new items alone."""

from gym_matching._jit import inline, jit
from gym_matching._support import Array
from gym_matching.model.actions.search import TIE

from ._arrival import NEIGHBOUR, ArrivalPolicy, settle


@inline
def _heaviest(queue: Array, item: int, other_new: int, starts: Array, links: Array, costs: Array) -> int:
    best, most = -1, -1.0
    for link in range(starts[item], starts[item + 1]):
        j = links[link, NEIGHBOUR]
        weight = costs[j] * (queue[j] + (j == other_new))
        if queue[j] > 0 and weight > most + TIE:
            best, most = link, weight
    return best


@jit
def _run(queue: Array, demand: Array, supply: Array, edges: Array, starts: Array, links: Array, costs: Array) -> None:
    for slot in range(len(edges)):
        d, s = demand[slot], supply[slot]
        link_d, link_s = (
            _heaviest(queue, d, s, starts, links, costs),
            _heaviest(queue, s, d, starts, links, costs),
        )
        settle(queue, d, s, link_d, link_s, starts, links, edges, slot)


class MaxWeightArrival(ArrivalPolicy):
    """Each new item takes the waiting neighbour j of largest cⱼxⱼ. Ties go to the earlier edge."""

    name = "maxweight-arrival"

    def _run(self, queue: Array, demand: Array, supply: Array, edges: Array, memory: None) -> None:
        _run(queue, demand, supply, edges, self._starts, self._links, self.model.costs)
