"""First come, first served. Items get tickets in order of arrival, and each class keeps a linked line of its own."""

from typing import NamedTuple

import numpy as np

from gym_matching.policy.arrival import ArrivalPolicy, Links, settle
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit


class _Lines(NamedTuple):
    holders: Array  # The class that holds each ticket, or −1 once it is matched.
    behind: Array  # The next ticket of the same class.
    first: Array  # By class.
    last: Array


@helper
def _oldest(queue: Array, item: int, links: Links, first: Array) -> int:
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
        if link_d >= 0 or link_s >= 0 or edges[slot, 0] < 0:  # Unless the two matched each other.
            _enter(d, link_d, len(waiting) + 2 * slot, links, lines)
            _enter(s, link_s, len(waiting) + 2 * slot + 1, links, lines)


class FCFS(ArrivalPolicy):
    """Each new item takes the oldest compatible waiting item. Items of unknown age go by class order."""

    name = "fcfs"

    def serve(self, queue: Array, demand: Array, supply: Array, edges: Array, memory: Array | None) -> Array:
        """The memory is the class of each waiting item, oldest first."""
        waiting = np.repeat(np.arange(len(queue)), queue) if memory is None else memory
        tickets = len(waiting) + 2 * len(edges)
        lines = _Lines(*(np.full(length, -1) for length in (tickets, tickets, len(queue), len(queue))))
        _serve(queue, demand, supply, edges, self.links, waiting, lines)
        return np.asarray(lines.holders[lines.holders >= 0])
