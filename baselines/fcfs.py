"""First come, first served. Items get tickets in order of arrival, and each class keeps a linked list of its own."""

from typing import NamedTuple

import numpy as np

from gym_matching.policy.arrival import ArrivalPolicy, Links, settle
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit


class _Lines(NamedTuple):
    holders: Array  # The class that holds each ticket, or −1 once it is matched.
    behind: Array  # The next ticket of the same class.
    first: Array  # The oldest ticket of each class, or −1.
    last: Array  # The newest ticket of each class.


@helper
def _oldest(queue: Array, item: int, links: Links, first: Array) -> int:
    """The link from class `item` to the waiting neighbour with the oldest ticket, or −1."""
    best = -1
    for link in range(links.starts[item], links.starts[item + 1]):
        j = links.neighbours[link]
        if queue[j] > 0 and (best < 0 or first[j] < first[links.neighbours[best]]):
            best = link
    return best


@helper
def _enter(item: int, link: int, ticket: int, links: Links, lines: _Lines) -> None:
    """An item takes the head of the line that its link leads to or, with no link, joins its own."""
    if link >= 0:
        partner = links.neighbours[link]
        lines.holders[lines.first[partner]] = -1
        lines.first[partner] = lines.behind[lines.first[partner]]
        return
    lines.holders[ticket] = item
    if lines.first[item] < 0:
        lines.first[item] = ticket
    else:
        lines.behind[lines.last[item]] = ticket
    lines.last[item] = ticket


@jit
def _serve(
    queue: Array, demand: Array, supply: Array, edges: Array, links: Links, waiting: Array, lines: _Lines
) -> None:
    for ticket in range(len(waiting)):
        _enter(waiting[ticket], -1, ticket, links, lines)
    for slot in range(len(edges)):
        d = demand[slot]
        s = supply[slot]
        link_d = _oldest(queue, d, links, lines.first)
        link_s = _oldest(queue, s, links, lines.first)
        settle(queue, d, s, link_d, link_s, links, edges[slot])
        matched_each_other = link_d < 0 and link_s < 0 and edges[slot, 0] >= 0
        if not matched_each_other:
            _enter(d, link_d, len(waiting) + 2 * slot, links, lines)
            _enter(s, link_s, len(waiting) + 2 * slot + 1, links, lines)


class FCFS(ArrivalPolicy):
    """First come, first served: each new item is matched with the oldest compatible waiting item.

    The two new items match each other only if neither finds a waiting partner. The policy remembers the queue that it
    left, to tell which items are new. Items whose age it does not know are served in class order.

    Args:
        model: A `Model`, a scenario's name, a model file or an environment.

    Raises:
        ModelError: If `model` is a market. Use `MarketFCFS` there.
        PolicyError: If the model allows fewer than two matches in a slot.

    Example:
        >>> from gym_matching.baselines import FCFS
        >>> FCFS("N").match([1, 0, 1, 0]).tolist()
        [1, 0, 1, 0]
    """

    name = "fcfs"

    def serve(self, queue: Array, demand: Array, supply: Array, edges: Array, memory: Array | None) -> Array:
        """The memory is the class of each waiting item, oldest first."""
        waiting = np.repeat(np.arange(len(queue)), queue) if memory is None else memory
        tickets = len(waiting) + 2 * len(edges)
        lines = _Lines(
            holders=np.full(tickets, -1),
            behind=np.full(tickets, -1),
            first=np.full(len(queue), -1),
            last=np.full(len(queue), -1),
        )
        _serve(queue, demand, supply, edges, self.links, waiting, lines)
        return np.asarray(lines.holders[lines.holders >= 0])
