"""The items that wait in many copies of a market, and the kernels that let one join or leave.

Each item has a link. The links of a class form a ring in order of arrival, through one more link that stands for the
class itself. The deadlines are the leaves of a tree in which each node holds the sooner of its two children. So the
oldest item of a class and the next item to abandon are both quick to find. Any item leaves in a fixed number of steps,
with no branch for the processor to mispredict.
"""

from typing import NamedTuple

import numpy as np

from gym_matching.support import Array
from gym_matching.support.jit import helper

NO_FREE_LINK = -1
"""Ends the list of free links. A copy whose `free` has this value is full."""

_COPY = np.dtype([("now", "f8"), ("arrivals", "i8"), ("free", "i4"), ("newest", "i4")])
_LINK = np.dtype([("ticket", "u4"), ("earlier", "i4"), ("later", "i4"), ("item_class", "i4")])
_TICKET_MODULUS = 2**32  # A link stores 32 bits of its ticket. Short links keep a thousand copies in the cache.
_FIRST_CAPACITY = 8  # A power of two, as the tree needs. It doubles whenever a copy is full.
_PADDING = 8  # Rows a power of two apart would compete for the same few lines of the cache.


class WaitingItems(NamedTuple):
    """The items of every copy. Each copy has room for the same number of items, its capacity.

    Attributes:
        copies: Each copy's clock, its arrivals so far, its first free link, and the class that arrived last.
        counts: The queue lengths, as (copies, classes).
        links: As (copies, classes + capacity). The first links stand for the classes, and the others for items.
        soonest: The tree of deadlines. Node 1 is its root, node n has the children 2n and 2n + 1, and the link
            classes + k has the leaf capacity + k.
    """

    copies: Array
    counts: Array
    links: Array
    soonest: Array


def capacity_of(items: WaitingItems) -> int:
    """How many items each copy has room for."""
    return int(items.links.shape[1] - items.counts.shape[1])


def no_items(copies: int, classes: int, capacity: int = _FIRST_CAPACITY) -> WaitingItems:
    items = WaitingItems(
        copies=np.zeros(copies, _COPY),
        counts=np.zeros((copies, classes), np.int64),
        links=np.zeros((copies, classes + capacity), _LINK),
        soonest=np.empty((copies, 2 * capacity + _PADDING)),
    )
    clear(items, np.arange(copies))
    return items


def clear(items: WaitingItems, chosen: Array) -> None:
    """Empty the copies with these numbers, and set their clocks to 0."""
    classes = items.counts.shape[1]
    links = np.arange(items.links.shape[1])
    items.copies[chosen] = 0
    items.copies["free"][chosen] = classes
    items.counts[chosen] = 0
    # Each class's link points at itself, and each free link at the next one.
    items.links["earlier"][chosen] = links
    items.links["later"][chosen] = np.r_[links[:classes], links[classes + 1 :], NO_FREE_LINK]
    items.soonest[chosen] = np.inf


def doubled(items: WaitingItems) -> WaitingItems:
    """The same items, with twice the capacity."""
    capacity = capacity_of(items)
    old_links = items.links.shape[1]
    copies, classes = items.counts.shape
    larger = no_items(copies, classes, 2 * capacity)
    larger.copies[:] = items.copies
    larger.counts[:] = items.counts
    larger.links[:, :old_links] = items.links
    # The new links continue the list of free ones.
    for pointers in larger.copies["free"], larger.links["later"][:, :old_links]:
        pointers[pointers == NO_FREE_LINK] = old_links
    # The old tree becomes the root's first child, one level at a time.
    larger.soonest[:, 1] = items.soonest[:, 1]
    for width in 2 ** np.arange(capacity.bit_length()):
        larger.soonest[:, 2 * width : 3 * width] = items.soonest[:, width : 2 * width]
    return larger


@helper
def _leaf(items: WaitingItems, link: int) -> np.uint64:
    return np.uint64(items.links.shape[1] - 2 * items.counts.shape[1] + link)


@helper
def _set_deadline(items: WaitingItems, copy: int, link: int, deadline: float) -> None:
    """Write the link's leaf, and update the nodes from there to the root."""
    node = _leaf(items, link)
    while node > np.uint64(1):
        items.soonest[copy, node] = deadline
        sibling = items.soonest[copy, node ^ np.uint64(1)]
        deadline = sibling if sibling < deadline else deadline
        node >>= np.uint64(1)
    items.soonest[copy, 1] = deadline


@helper
def join(items: WaitingItems, copy: int, item_class: int, deadline: float) -> None:
    """Put a new item at the end of its class's queue. The copy must have a free link."""
    header = items.copies[copy]
    link = np.uint32(header["free"])
    item = items.links[copy, link]
    ring = items.links[copy, np.uint32(item_class)]
    header["free"] = item["later"]
    item["ticket"] = header["arrivals"] % _TICKET_MODULUS
    item["item_class"] = item_class
    item["earlier"] = ring["earlier"]
    item["later"] = item_class
    items.links[copy, np.uint32(ring["earlier"])]["later"] = link
    ring["earlier"] = link
    header["arrivals"] += 1
    header["newest"] = item_class
    items.counts[copy, np.uint32(item_class)] += 1
    if deadline < np.inf:
        _set_deadline(items, copy, int(link), deadline)


@helper
def leave(items: WaitingItems, copy: int, link: int) -> int:
    """Remove the item at this link, and return its class."""
    header = items.copies[copy]
    item = items.links[copy, np.uint32(link)]
    items.links[copy, np.uint32(item["earlier"])]["later"] = item["later"]
    items.links[copy, np.uint32(item["later"])]["earlier"] = item["earlier"]
    item["later"] = header["free"]
    header["free"] = link
    items.counts[copy, np.uint32(item["item_class"])] -= 1
    if items.soonest[copy, _leaf(items, link)] < np.inf:
        _set_deadline(items, copy, link, np.inf)
    return int(item["item_class"])


@helper
def oldest(items: WaitingItems, copy: int, item_class: int) -> int:
    """The link of the item of this class that arrived first."""
    return int(items.links[copy, np.uint32(item_class)]["later"])


@helper
def ticket_of(items: WaitingItems, copy: int, link: int) -> int:
    """An item's ticket: how many items arrived before it. Its link holds only that number's remainder."""
    arrivals = int(items.copies[copy]["arrivals"])
    remainder = int(np.int64(items.links[copy, link]["ticket"]))
    return arrivals - (arrivals - remainder) % _TICKET_MODULUS


@helper
def next_to_abandon(items: WaitingItems, copy: int) -> int:
    """The link of the item with the soonest deadline."""
    classes = items.counts.shape[1]
    capacity = items.links.shape[1] - classes
    node = np.uint64(1)
    while node < np.uint64(capacity):
        # Go down to the sooner child. Adding the comparison avoids a branch.
        node += node
        node += np.uint64(items.soonest[copy, node + np.uint64(1)] < items.soonest[copy, node])
    return np.int64(node) - capacity + classes
