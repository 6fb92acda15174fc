"""Many minimum cuts in one large network, each started from a maximum flow that they share.

Forcing a class to one side of a cut only raises a capacity. So the shared flow stays feasible, and each cut pays
for the flow that it adds, which is its δ. Dinic's method adds it, and stops once δ is too large to matter.
The next cut keeps that flow too, if all the classes where it starts and ends are forced again (Hao and Orlin).
"""

import numpy as np

from gym_matching.model.graph import Graph
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

_UNIT = 2**50  # The integer capacity that stands for a rate of 1.
_UNCUTTABLE = 4 * _UNIT


@helper
def _layer(starts: Array, heads: Array, capacity: Array, levels: Array, queue: Array) -> bool:
    """Number the nodes by their distance from the source, as far as the sink. Is the sink reached?"""
    source = len(levels) - 2
    sink = len(levels) - 1
    for node in range(len(levels)):
        levels[node] = -1
    levels[source] = 0
    queue[0] = source
    done = 0
    size = 1
    while done < size and levels[sink] < 0:
        node = queue[done]
        done += 1
        for arc in range(starts[node], starts[node + 1]):
            if capacity[arc] > 0 and levels[heads[arc]] < 0:
                levels[heads[arc]] = levels[node] + 1
                queue[size] = heads[arc]
                size += 1
    return levels[sink] >= 0


@jit
def _push(starts: Array, heads: Array, reverse_arcs: Array, capacity: Array, enough: int, work: Array) -> int:
    """Add flow until there is `enough`, or it is maximal. In that case `work[0] ≥ 0` marks the source's side."""
    levels = work[0]
    path = work[1]
    cursors = work[2]
    source = len(levels) - 2
    sink = len(levels) - 1
    total = 0
    while total < enough and _layer(starts, heads, capacity, levels, path):
        for node in range(len(levels)):
            cursors[node] = starts[node]
        node = source
        depth = 0
        while depth >= 0 and total < enough:
            arc = cursors[node]
            if node == sink:
                amount = _UNCUTTABLE
                for k in range(depth):
                    amount = min(amount, capacity[path[k]])
                for k in range(depth):
                    capacity[path[k]] -= amount
                    capacity[reverse_arcs[path[k]]] += amount
                node = source
                depth = 0
                total += amount
            elif arc == starts[node + 1] or levels[node] >= levels[sink]:
                levels[node] = -1
                depth -= 1
                node = heads[path[depth - 1]] if depth > 0 else source
            elif capacity[arc] > 0 and levels[heads[arc]] == levels[node] + 1:
                path[depth] = arc
                node = heads[arc]
                depth += 1
            else:
                cursors[node] += 1
    return total


class ResidualNetwork:
    """Every class has an arc from the source and an arc to the sink. `violation` is a set of negative δ, or None."""

    def __init__(self, graph: Graph, rates: Array) -> None:
        self._split = len(graph.demand)
        size = len(graph.classes)
        classes = np.arange(size)
        is_demand = np.arange(size) < self._split
        tails = np.r_[np.full(size, size), classes, graph.ends[:, 0]]
        heads = np.r_[classes, np.full(size, size + 1), graph.ends[:, 1]]
        # Demand is rounded down and supply up, so that the smallest of several tied sets wins.
        given = np.where(is_demand, np.floor(rates * _UNIT), 0)
        taken = np.where(is_demand, 0, np.ceil(rates * _UNIT))
        capacity = np.r_[given, taken, np.full(len(graph.ends), _UNCUTTABLE), np.zeros(len(tails))].astype(np.int64)
        order = np.argsort(np.r_[tails, heads], kind="stable")
        places = np.argsort(order)
        self._from_source = places[:size]
        self._to_sink = places[size : 2 * size]
        starts = np.r_[0, np.bincount(np.r_[tails, heads]).cumsum()]
        sorted_heads = np.r_[heads, tails][order]
        reverse_arcs = np.roll(places, len(tails))[order]
        self._arcs = starts.astype(np.uint32), sorted_heads.astype(np.uint32), reverse_arcs.astype(np.uint32)
        self._capacity = capacity[order]
        self._work = np.empty((3, size + 2), np.int64)
        short = _push(*self._arcs, self._capacity, _UNCUTTABLE, self._work) < given.sum()
        self.violation = self._work[0, : self._split] >= 0 if short else None
        self._capacity[self._to_sink] = 0  # What is left there is rounding.
        self._shared = self._capacity.copy()
        self._excess = np.zeros(size, np.int64)

    def least(self, inside: list[int], outside: list[int], below: float) -> Array | None:
        """Which demand is in the smallest cut D ∪ S(D) that keeps these classes apart. None if its δ is not `below`."""
        sources = self._from_source[inside]
        sinks = self._to_sink[outside]
        if np.count_nonzero(self._excess[inside + outside]) < np.count_nonzero(self._excess):
            self._capacity = self._shared.copy()
            self._excess = np.zeros_like(self._excess)
        capacity = self._capacity
        enough = int(min(below, 1) * _UNIT) + 1 - int(self._excess[outside].sum())
        capacity[sources] = _UNCUTTABLE
        capacity[sinks] = _UNCUTTABLE
        added = _push(*self._arcs, capacity, enough, self._work)
        self._excess[inside] -= _UNCUTTABLE - capacity[sources]
        self._excess[outside] += _UNCUTTABLE - capacity[sinks]
        capacity[sources] = 0
        capacity[sinks] = 0
        return self._work[0, : self._split] >= 0 if added < enough else None
