"""A market item by item, in compiled code, under the kernel of a `StateRule`.

Items get tickets in order of arrival, and each class keeps a linked line of its own. A block of arrivals and their
deadlines is known in advance, so sorting the deadlines takes the place of an event queue.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.model import Market
from gym_matching.policy.compiled import Kernel
from gym_matching.support import Array
from gym_matching.support.jit import helper, specialised

WAITING, MATCHED, LOST = range(3)


class Events(NamedTuple):
    """Arrivals and departures in order. An item that cannot wait has no departure of its own."""

    classes: Array
    changes: Array  # +1 or −1.
    edges: Array  # The match that followed, or −1.


class Items(NamedTuple):
    """By ticket."""

    classes: Array
    arrivals: Array
    deadlines: Array
    ends: Array  # When it was matched or lost.
    fates: Array


class _Lines(NamedTuple):
    counts: Array
    heads: Array  # The oldest waiting ticket of each class, or −1.
    tails: Array
    behind: Array  # The next ticket of the same class, or −1.


kernel: Kernel  # `specialised` binds it in each copy of `_trade`.


@helper
def _leave(ticket: int, fate: int, time: float, items: Items, lines: _Lines) -> None:
    own = items.classes[ticket]
    items.fates[ticket], items.ends[ticket] = fate, time
    lines.counts[own] -= 1
    while lines.heads[own] >= 0 and items.fates[lines.heads[own]] != WAITING:
        lines.heads[own] = lines.behind[lines.heads[own]]


def _trade(
    items: Items,
    lines: _Lines,
    carried: int,
    order: Array,
    ends: Array,
    lasting: Array,
    events: Events,
    parameters: Any,
) -> int:
    """Run the tickets from `carried` on. `order` sorts them all by deadline. Returns the number of events, or −1."""
    count, due = 0, 0
    for ticket in range(len(items.classes) + 1):
        now = items.arrivals[min(ticket, len(items.classes) - 1)]
        while ticket >= carried and due < len(order) and order[due] < ticket and items.deadlines[order[due]] <= now:
            gone, due = order[due], due + 1
            if items.fates[gone] == WAITING:
                _leave(gone, LOST, items.deadlines[gone], items, lines)
                events.classes[count], events.changes[count] = items.classes[gone], -1
                count += lasting[items.classes[gone]]
        if ticket == len(items.classes):
            break
        own = items.classes[ticket]
        if lines.heads[own] < 0:
            lines.heads[own] = ticket
        else:
            lines.behind[lines.tails[own]] = ticket
        lines.tails[own] = ticket
        lines.counts[own] += 1
        if ticket >= carried:
            events.classes[count], events.changes[count] = own, 1
            matches = kernel(lines.counts, events.edges[count : count + 1], parameters)  # noqa: F821
            if matches < 0:
                return -1
            for side in range(2 * matches):
                end = ends[events.edges[count], side]
                lines.counts[end] += 1  # The kernel has taken it out already.
                _leave(lines.heads[end], MATCHED, now, items, lines)
            count += 1
    return count


@cache
def _loop_of(kernel: Kernel) -> Callable[..., int]:
    return specialised(_trade, kernel=kernel)


class Book:
    """The items that wait, from one block of arrivals to the next. A rule's `heads` get the oldest tickets."""

    def __init__(self, market: Market, rule: Any, classes: Array, deadlines: Array) -> None:
        self._market, self._rule, self._waiting = market, rule, (classes, np.zeros(len(classes)), deadlines)

    def trade(self, times: Array, classes: Array, deadlines: Array) -> tuple[Events, Items]:
        """The events up to the last of these arrivals, and what became of the items, the earlier ones first."""
        market, rule, size, carried = self._market, self._rule, len(self._market.classes), len(self._waiting[0])
        known = [np.concatenate(parts) for parts in zip(self._waiting, (classes, times, deadlines), strict=True)]
        tickets = len(known[0])
        items = Items(known[0], known[1], known[2], np.full(tickets, times[-1]), np.full(tickets, WAITING, np.int8))
        heads = getattr(rule, "heads", np.empty(size, np.int64))
        heads[:] = -1
        lines = _Lines(np.zeros(size, np.int64), heads, np.empty(size, np.int64), np.full(tickets, -1))
        events = Events(
            np.empty(2 * tickets + 1, np.int64), np.empty(2 * tickets + 1, np.int64), np.full(2 * tickets + 1, -1)
        )
        soon = np.flatnonzero(items.deadlines <= times[-1])
        order = soon[np.argsort(items.deadlines[soon], kind="stable")]
        count = _loop_of(rule.kernel)(
            items, lines, carried, order, market.ends, market.dynamics.lasting, events, rule.parameters
        )
        if count < 0:
            raise PolicyError(rule.refusal)
        stay = items.fates == WAITING
        self._waiting = items.classes[stay], items.arrivals[stay], items.deadlines[stay]
        return Events(*(part[:count] for part in events)), items
