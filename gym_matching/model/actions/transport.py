"""The earliest best matching as a transportation problem, in polynomial time.

A matching of k edges is a flow of k units, source → demand → supply → sink, so successive shortest paths give the
best score of every size. The budget on cross edges is no arc's capacity. But demand in D has no partner outside
S(D), so the cross edges number (matches of S(D)) − (matches of D). For each a, one flow therefore makes at least
a matches of D and at most a + budget of S(D), and the best of these flows is the answer.

The earliest best action is then built edge by edge: an edge is taken if the rest can still reach the best score.
"""

from typing import NamedTuple

import numpy as np

from gym_matching.model.graph import Graph
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

DEMAND, SUPPLY, CROSS, EDGE = range(4)
"""The columns of a table of candidate edges."""

_TAIL, _HEAD, _ROOM, _GAIN = range(4)  # The columns of the arcs. Arc k ^ 1 is the reverse of arc k.
_SOURCE, _SINK, _INTO_D, _OUT_OF_S, _FIRST_CLASS = range(5)
# The arcs into D and out of S(D).
_FORCED = 0
_FREE = 2
_LIMITED = 4
# Gains are integers, so that rounding cannot make a cycle gain. A forced match of D outweighs all of them together.
_HEAVIEST = 2.0**52
_BONUS = 2**58
_UNREACHED = -(2**62)


class Network(NamedTuple):
    arcs: Array
    nodes: Array  # Each class's node, or 0.
    gains: Array  # Of the best path to each node.
    entries: Array  # The last arc of that path.
    best: Array  # The best score of each size.
    rest: Array  # The same, after a trial edge.


def empty_network(graph: Graph) -> Network:
    nodes = _FIRST_CLASS + len(graph.classes)
    arcs = np.empty((2 * (nodes + len(graph.edges)), 4), np.int64)
    numbers, gains, entries = np.empty((3, nodes), np.int64)
    return Network(arcs, numbers, gains, entries, np.empty(graph.max_matches + 1), np.empty(graph.max_matches + 1))


@helper
def shift(x: Array, table: Array, row: int, change: int) -> int:
    """Add `change` to both ends of a candidate. Returns the change in the budget."""
    x[np.uint64(table[row, DEMAND])] += change
    x[np.uint64(table[row, SUPPLY])] += change
    return change * table[row, CROSS]


@helper
def _add(arcs: Array, count: int, tail: int, head: int, room: int, gain: int) -> int:
    arcs[count, _TAIL] = tail
    arcs[count, _HEAD] = head
    arcs[count, _ROOM] = room
    arcs[count, _GAIN] = gain
    count += 1
    arcs[count, _TAIL] = head
    arcs[count, _HEAD] = tail
    arcs[count, _ROOM] = 0
    arcs[count, _GAIN] = -gain
    return count + 1


@helper
def _build(x: Array, table: Array, weights: Array, xi: Array, scale: float, most: int, net: Network) -> int:
    """Lay the arcs of the edges that fit, and of their classes. Returns the number of arcs."""
    count = _LIMITED + 2
    nodes = _FIRST_CLASS
    for row in range(len(table)):
        net.nodes[table[row, DEMAND]] = net.nodes[table[row, SUPPLY]] = 0
    for row in range(len(table)):
        d = table[row, DEMAND]
        s = table[row, SUPPLY]
        if x[d] > 0 and x[s] > 0:
            if not net.nodes[d]:
                count = _add(net.arcs, count, _INTO_D if xi[d] else _SOURCE, nodes, x[d], 0)
                net.nodes[d] = nodes
                nodes = nodes + 1
            if not net.nodes[s]:
                count = _add(net.arcs, count, nodes, _OUT_OF_S if xi[s] else _SINK, x[s], 0)
                net.nodes[s] = nodes
                nodes = nodes + 1
            count = _add(net.arcs, count, net.nodes[d], net.nodes[s], most, int(weights[row] * scale + 0.5))
    return count


@helper
def _augment(arcs: Array, gains: Array, entries: Array) -> int:
    """Send one unit along the path of most gain, found by Bellman and Ford's method. Returns that gain."""
    for arc in range(len(arcs)):
        gains[arcs[arc, _HEAD]] = _UNREACHED
    gains[_SOURCE] = 0
    changed = True
    while changed:
        changed = False
        for arc in range(len(arcs)):
            tail = np.uint64(arcs[arc, _TAIL])
            head = np.uint64(arcs[arc, _HEAD])
            if arcs[arc, _ROOM] > 0 and gains[tail] > _UNREACHED and gains[tail] + arcs[arc, _GAIN] > gains[head]:
                gains[head] = gains[tail] + arcs[arc, _GAIN]
                entries[head] = arc
                changed = True
    node = _SINK if gains[_SINK] > _UNREACHED else _SOURCE
    while node != _SOURCE:
        arcs[entries[node], _ROOM] -= 1
        arcs[entries[node] ^ 1, _ROOM] += 1
        node = arcs[entries[node], _TAIL]
    return gains[_SINK]


@jit
def _best_scores(x: Array, table: Array, weights: Array, xi: Array, budget: int, best: Array, net: Network) -> None:
    """Write the best score of each size below `len(best)`, or −∞ where no matching has that size."""
    most = len(best) - 1
    arcs = net.arcs
    heaviest = 0.0
    for row in range(len(table)):
        heaviest = max(heaviest, weights[row])
    for size in range(len(best)):
        best[size] = -np.inf if size else 0.0
    scale = _HEAVIEST / heaviest
    for forced in range(-1, max(0, most - budget) + 1):  # The flow of −1 ignores the budget, and often keeps to it.
        count = _build(x, table, weights, xi, scale, most, net)
        total = 0
        kept = True
        for arc, tail, head, room, gain in (
            (_FORCED, _SOURCE, _INTO_D, max(forced, 0), _BONUS),
            (_FREE, _SOURCE, _INTO_D, most, 0),
            (_LIMITED, _OUT_OF_S, _SINK, forced + budget if forced >= 0 else most, 0),
        ):
            _add(arcs, arc, tail, head, room, gain)
        for size in range(1, most + 1):
            before = arcs[_FORCED + 1, _ROOM]
            gain = _augment(arcs[:count], net.gains, net.entries)
            if gain == _UNREACHED:
                break
            total += gain - _BONUS * (arcs[_FORCED + 1, _ROOM] - before)
            if arcs[_LIMITED + 1, _ROOM] - arcs[_FORCED + 1, _ROOM] - arcs[_FREE + 1, _ROOM] <= budget:
                best[size] = max(best[size], total / scale)
            else:
                kept = False
        if forced < 0 and kept:
            return


@jit
def match_by_flow(
    x: Array, table: Array, weights: Array, xi: Array, budget: int, tie: float, chosen: Array, net: Network | None
) -> int:
    """Write the edges of the earliest best action, and count them. `x` ends as it began."""
    if net is None:
        return 0
    best = net.best[: len(chosen) + 1]
    goal = 0.0
    size = 0
    _best_scores(x, table, weights, xi, budget, best, net)
    for score in best:
        goal = max(goal, score - tie)
    while best[size] < goal:
        size += 1
    # An edge is of use only if it reaches the goal when added to the best matching that is one shorter.
    count = 0
    for row in range(len(table) if size else 0):
        if weights[row] + best[size - 1] >= goal - tie:
            for column in range(4):
                table[count, column] = table[row, column]
            weights[count] = weights[row]
            count = count + 1
    row = 0
    taken = 0
    while taken < size and row < count:
        left = size - taken - 1
        reached = False
        fits = x[table[row, DEMAND]] > 0 and x[table[row, SUPPLY]] > 0 and table[row, CROSS] <= budget
        if fits and weights[row] + best[left] >= goal - tie:
            budget += shift(x, table, row, -1)
            _best_scores(x, table[row:count], weights[row:count], xi, budget, net.rest[: left + 1], net)
            # Sums in another order round otherwise, so each edge taken gives a little more room.
            reached = weights[row] + net.rest[left] >= goal - tie * (taken + 1) / (4 * size)
            if not reached:
                budget += shift(x, table, row, 1)
        if reached:
            for shorter in range(left + 1):
                best[shorter] = net.rest[shorter]
            chosen[taken] = row
            taken = taken + 1
            goal = goal - weights[row]
        else:
            row += 1
    for k in range(taken):
        shift(x, table, chosen[k], 1)
        chosen[k] = table[chosen[k], EDGE]
    return taken
