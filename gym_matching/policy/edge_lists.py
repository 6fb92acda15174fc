"""The edges of a market as its kernels see them: listed by class, so that an arrival need look at its own alone.

A rule that never waits while one of its edges fits leaves none that does. From then on, only an edge of the newest item
can fit. Once such a rule has found that none fits, it notes that it is *settled*.
"""

from typing import Any, NamedTuple

import numpy as np

from gym_matching.model.graph import Graph
from gym_matching.support import Array
from gym_matching.support.jit import helper

SETTLED = 1
"""The place of that note in `newest`. A kernel may keep one more after it."""


class EdgeLists(NamedTuple):
    """`entries[starts[i] : starts[i + 1]]` are the edges of class i. One more list, at the end, holds them all."""

    starts: Array
    entries: Array  # Each one's `edge`, `ends` and `needs`.
    newest: Array  # As in `View`.


def edge_lists(graph: Graph, order: Array | None = None) -> EdgeLists:
    """Of the edges in `order`, which each list keeps."""
    order = np.arange(len(graph.edges)) if order is None else order
    turns, places = np.nonzero(graph.needs[order] == 1)
    lists = np.r_[graph.ends[order[turns], places], np.full(len(order), len(graph.classes))]
    edges = np.r_[order[turns], order][np.argsort(lists, kind="stable")]
    width = graph.ends.shape[1:]
    entries = np.empty(len(edges), [("edge", "i4"), ("ends", "u4", width), ("needs", "i4", width)])
    entries["edge"] = edges
    entries["ends"] = graph.ends[edges]
    entries["needs"] = graph.needs[edges]
    starts = np.r_[0, np.bincount(lists, minlength=len(graph.classes) + 1).cumsum()]
    return EdgeLists(starts, entries, np.array([len(graph.classes), 0, 0]))


@helper
def candidates(lists: EdgeLists, settled: int) -> tuple[int, int]:
    """The first and the end of the entries to look at."""
    own = np.uint64(lists.newest[0] if settled else len(lists.starts) - 2)
    return lists.starts[own], lists.starts[own + np.uint64(1)]


@helper
def is_feasible(x: Array, entry: Any) -> bool:
    found = True
    for end in range(len(entry["ends"])):
        found &= x[entry["ends"][end]] >= entry["needs"][end]
    return found


@helper
def sum_over(values: Array, entry: Any) -> int:
    total = 0
    for end in range(len(entry["ends"])):
        total += values[entry["ends"][end]] * (entry["needs"][end] > 0)
    return total


@helper
def add_to(values: Array, entry: Any, change: int) -> None:
    for end in range(len(entry["ends"])):
        values[entry["ends"][end]] += change * (entry["needs"][end] > 0)


@helper
def finish_with(x: Array, chosen: Array, lists: EdgeLists, place: int) -> int:
    """End a kernel with the entry at `place`, or with −1 for none that fits."""
    if place < 0:
        lists.newest[SETTLED] = 1
        return 0
    entry = lists.entries[np.uint64(place)]
    add_to(x, entry, -1)
    chosen[0] = entry["edge"]
    return 1
