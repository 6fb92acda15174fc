"""The items that wait in many copies of a market, and the kernels that let one join or leave.

Each item has a slot. The slots of a class form a ring of links in order of arrival, through one more link that stands
for the class itself. The deadlines are the leaves of a tree in which each node holds the sooner of its two children.
So the oldest item of a class and the next to give up are both at hand. Any item leaves in a fixed number of steps,
which a processor can run without guessing at a branch.
"""

from typing import NamedTuple

import numpy as np

from gym_matching.support import Array
from gym_matching.support.jit import helper

FULL = -1
"""In `free`, and at the end of the list of free links."""

_COPY = np.dtype([("now", "f8"), ("arrivals", "i8"), ("free", "i4"), ("newest", "i4")])
_LINK = np.dtype([("ticket", "u4"), ("earlier", "i4"), ("later", "i4"), ("kind", "i4")])
_TICKETS = 2**32  # Short links keep a thousand copies in the cache.
_FIRST_SLOTS = 8
_PADDING = 8  # Rows a power of two apart would compete for the same few lines of the cache.


class Lines(NamedTuple):
    copies: Array  # Each one's clock, its arrivals so far, its first free link, and the class that came last.
    counts: Array  # As (copies, classes).
    links: Array  # As (copies, classes + slots).
    soonest: Array  # The tree. Node 1 is its root, node n has the children 2n and 2n + 1, and slot k is leaf slots + k.


def slot_count(lines: Lines) -> int:
    return int(lines.links.shape[1] - lines.counts.shape[1])


def empty_lines(copies: int, classes: int, slots: int = _FIRST_SLOTS) -> Lines:
    lines = Lines(
        np.zeros(copies, _COPY),
        np.zeros((copies, classes), np.int64),
        np.zeros((copies, classes + slots), _LINK),
        np.empty((copies, 2 * slots + _PADDING)),
    )
    clear(lines, np.arange(copies))
    return lines


def clear(lines: Lines, chosen: Array) -> None:
    """Empty the copies with these numbers, and set their clocks to 0."""
    classes = lines.counts.shape[1]
    places = np.arange(lines.links.shape[1])
    lines.copies[chosen] = 0
    lines.copies["free"][chosen] = classes
    lines.counts[chosen] = 0
    lines.links["earlier"][chosen] = places
    lines.links["later"][chosen] = np.r_[places[:classes], places[classes + 1 :], FULL]
    lines.soonest[chosen] = np.inf


def doubled(lines: Lines) -> Lines:
    """The same items, with twice the slots."""
    slots = slot_count(lines)
    used = lines.links.shape[1]
    copies, classes = lines.counts.shape
    larger = empty_lines(copies, classes, 2 * slots)
    larger.copies[:] = lines.copies
    larger.counts[:] = lines.counts
    larger.links[:, :used] = lines.links
    for places in larger.copies["free"], larger.links["later"][:, :used]:
        places[places == FULL] = used
    larger.soonest[:, 1] = lines.soonest[:, 1]
    for width in 2 ** np.arange(slots.bit_length()):  # The old tree becomes the root's first child.
        larger.soonest[:, 2 * width : 3 * width] = lines.soonest[:, width : 2 * width]
    return larger


@helper
def _leaf(lines: Lines, link: int) -> np.uint64:
    return np.uint64(lines.links.shape[1] - 2 * lines.counts.shape[1] + link)


@helper
def _set_deadline(lines: Lines, copy: int, link: int, deadline: float) -> None:
    node = _leaf(lines, link)
    while node > np.uint64(1):
        lines.soonest[copy, node] = deadline
        sibling = lines.soonest[copy, node ^ np.uint64(1)]
        deadline = sibling if sibling < deadline else deadline
        node >>= np.uint64(1)
    lines.soonest[copy, 1] = deadline


@helper
def join(lines: Lines, copy: int, kind: int, deadline: float) -> None:
    """An item of the class `kind` takes the end of its line. The copy must have a free slot."""
    own = lines.copies[copy]
    link = np.uint32(own["free"])
    item = lines.links[copy, link]
    line = lines.links[copy, np.uint32(kind)]
    own["free"] = item["later"]
    item["ticket"] = own["arrivals"] % _TICKETS
    item["kind"] = kind
    item["earlier"] = line["earlier"]
    item["later"] = kind
    lines.links[copy, np.uint32(line["earlier"])]["later"] = link
    line["earlier"] = link
    own["arrivals"] += 1
    own["newest"] = kind
    lines.counts[copy, np.uint32(kind)] += 1
    if deadline < np.inf:
        _set_deadline(lines, copy, int(link), deadline)


@helper
def leave(lines: Lines, copy: int, link: int) -> int:
    """Returns the item's class."""
    own = lines.copies[copy]
    item = lines.links[copy, np.uint32(link)]
    lines.links[copy, np.uint32(item["earlier"])]["later"] = item["later"]
    lines.links[copy, np.uint32(item["later"])]["earlier"] = item["earlier"]
    item["later"] = own["free"]
    own["free"] = link
    lines.counts[copy, np.uint32(item["kind"])] -= 1
    if lines.soonest[copy, _leaf(lines, link)] < np.inf:
        _set_deadline(lines, copy, link, np.inf)
    return int(item["kind"])


@helper
def oldest(lines: Lines, copy: int, kind: int) -> int:
    """The link of the item of this class that came first."""
    return int(lines.links[copy, np.uint32(kind)]["later"])


@helper
def ticket_of(lines: Lines, copy: int, link: int) -> int:
    """How many items came before this one. Its link holds that number's remainder."""
    arrivals = int(lines.copies[copy]["arrivals"])
    return arrivals - (arrivals - int(np.int64(lines.links[copy, link]["ticket"]))) % _TICKETS


@helper
def next_to_give_up(lines: Lines, copy: int) -> int:
    """The link of the item whose deadline is at the root."""
    classes = lines.counts.shape[1]
    slots = lines.links.shape[1] - classes
    node = np.uint64(1)
    while node < np.uint64(slots):
        node += node
        node += np.uint64(lines.soonest[copy, node + np.uint64(1)] < lines.soonest[copy, node])
    return np.int64(node) - slots + classes
