"""First come, first served."""

import numpy as np

from gym_matching._jit import inline, jit
from gym_matching._support import Array

from ._arrival import NEIGHBOUR, ArrivalPolicy, settle

_FIRST, _LAST = 0, 1


@inline
def _oldest(queue: Array, item: int, starts: Array, links: Array, lines: Array) -> int:
    best = -1
    for link in range(starts[item], starts[item + 1]):
        j = links[link, NEIGHBOUR]
        if queue[j] > 0 and (best < 0 or lines[j, _FIRST] < lines[links[best, NEIGHBOUR], _FIRST]):
            best = link
    return best


@inline
def _join(item: int, ticket: int, holders: Array, behind: Array, lines: Array) -> None:
    holders[ticket] = item
    if lines[item, _FIRST] < 0:
        lines[item, _FIRST] = ticket
    else:
        behind[lines[item, _LAST]] = ticket
    lines[item, _LAST] = ticket


@jit
def _run(
    queue: Array, demand: Array, supply: Array, edges: Array, starts: Array, links: Array, waiting: Array
) -> Array:
    """`waiting` holds the class of each waiting item, oldest first. Returns the same for the end.

    Items get tickets in order of arrival, and each class keeps a linked line of its tickets.
    """
    holders = np.full(len(waiting) + 2 * len(edges), -1)
    behind, lines = holders.copy(), np.full((len(queue), 2), -1)
    for ticket, item in enumerate(waiting):
        _join(item, ticket, holders, behind, lines)
    for slot in range(len(edges)):
        d, s = demand[slot], supply[slot]
        link_d, link_s = _oldest(queue, d, starts, links, lines), _oldest(queue, s, starts, links, lines)
        settle(queue, d, s, link_d, link_s, starts, links, edges, slot)
        if link_d < 0 and link_s < 0 and edges[slot, 0] >= 0:
            continue
        for item, link, side in ((d, link_d, 0), (s, link_s, 1)):
            if link < 0:
                _join(item, len(waiting) + 2 * slot + side, holders, behind, lines)
            else:
                partner = links[link, NEIGHBOUR]
                holders[lines[partner, _FIRST]] = -1
                lines[partner, _FIRST] = behind[lines[partner, _FIRST]]
    return holders[holders >= 0]


class FCFS(ArrivalPolicy):
    """Each new item takes the oldest compatible waiting item. Items of unknown age go by class order."""

    name = "fcfs"

    def _run(self, queue: Array, demand: Array, supply: Array, edges: Array, memory: Array | None) -> Array:
        waiting = np.repeat(np.arange(len(queue)), queue) if memory is None else memory
        return _run(queue, demand, supply, edges, self._starts, self._links, waiting)
