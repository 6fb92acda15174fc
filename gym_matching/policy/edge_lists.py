"""The edges of a market as its kernels see them: listed by class, so that an arrival need look at its own alone.

A rule that never waits while a match on one of its edges is feasible leaves no feasible match behind. From then on,
only an edge of the newest item can be feasible. Once such a rule has found no feasible match, it sets a flag to say
that the queues are *settled*.
"""

from typing import NamedTuple

import numpy as np

from gym_matching.model.graph import Graph
from gym_matching.support import Array
from gym_matching.support.jit import helper

SETTLED = 1
"""The index of that flag in `newest`. A kernel may keep one more value after it."""


class EdgeLists(NamedTuple):
    """`entries[starts[i] : starts[i + 1]]` are the edges of class i. One more list, at the end, holds them all."""

    starts: Array
    entries: Array  # Each one's `edge`, `ends` and `needs`.
    newest: Array  # As in `View`.


def edge_lists(graph: Graph, order: Array | None = None) -> EdgeLists:
    """List the edges in `order`, by default all. Each list keeps that order."""
    order = np.arange(len(graph.edges)) if order is None else order
    # An edge that repeats a class needs 1, 2, ... of it at successive ends, so this finds each of its classes once.
    ranks, ends = np.nonzero(graph.needs[order] == 1)
    edges_by_class = order[ranks]
    list_of_all = np.full(len(order), len(graph.classes))
    lists = np.r_[graph.ends[edges_by_class, ends], list_of_all]
    edges = np.r_[edges_by_class, order][np.argsort(lists, kind="stable")]
    width = graph.ends.shape[1:]
    entries = np.empty(len(edges), [("edge", "i4"), ("ends", "u4", width), ("needs", "i4", width)])
    entries["edge"] = edges
    entries["ends"] = graph.ends[edges]
    entries["needs"] = graph.needs[edges]
    starts = np.r_[0, np.bincount(lists, minlength=len(graph.classes) + 1).cumsum()]
    unknown_class = len(graph.classes)
    return EdgeLists(starts, entries, newest=np.array([unknown_class, 0, 0]))


@helper
def candidates(lists: EdgeLists, settled: int) -> tuple[int, int]:
    """The start and the end of the entries to look at: the newest item's if the queues are settled, or else all."""
    own = np.uint64(lists.newest[0] if settled else len(lists.starts) - 2)
    return lists.starts[own], lists.starts[own + np.uint64(1)]


@helper
def is_feasible(x: Array, entry: np.void) -> bool:
    """Whether the state holds the items that this edge needs. It has no early exit, because branches cost more."""
    found = True
    for end in range(len(entry["ends"])):
        found &= x[entry["ends"][end]] >= entry["needs"][end]
    return found


@helper
def sum_over(values: Array, entry: np.void) -> int:
    """The sum of `values` over the items of an edge. Multiplying skips the padding without a branch."""
    total = 0
    for end in range(len(entry["ends"])):
        total += values[entry["ends"][end]] * (entry["needs"][end] > 0)
    return total


@helper
def add_to(values: Array, entry: np.void, change: int) -> None:
    """Add `change` for each item of an edge. Multiplying skips the padding without a branch."""
    for end in range(len(entry["ends"])):
        values[entry["ends"][end]] += change * (entry["needs"][end] > 0)


@helper
def finish_with(x: Array, chosen: Array, lists: EdgeLists, place: int) -> int:
    """Make the match at `place`, or none if that is −1 because none is feasible. Returns the number of matches."""
    if place < 0:
        lists.newest[SETTLED] = 1
        return 0
    entry = lists.entries[np.uint64(place)]
    add_to(x, entry, -1)
    chosen[0] = entry["edge"]
    return 1
