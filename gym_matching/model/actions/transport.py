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

COLUMNS = 4
DEMAND, SUPPLY, CROSS, EDGE = range(COLUMNS)
"""The columns of a table of candidate edges."""

_TAIL, _HEAD, _CAPACITY, _GAIN = range(4)  # The columns of the arcs. Arc k ^ 1 is the reverse of arc k.
_SOURCE, _SINK, _INTO_D, _OUT_OF_S, _FIRST_CLASS = range(5)
_FORCED = 0  # The arc that carries the required matches of D.
_FREE = 2  # The arc that carries any further matches of D.
_LIMITED = 4  # The arc that limits the matches of S(D).
# Gains are integers, so that rounding cannot make a cycle gain. A forced match of D outweighs all of them together.
_HEAVIEST = 2.0**52
_BONUS = 2**58
_UNREACHED = -(2**62)


class Network(NamedTuple):
    """The working memory of the flow computation."""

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
def _add_arc(arcs: Array, count: int, tail: int, head: int, capacity: int, gain: int) -> int:
    arcs[count, _TAIL] = tail
    arcs[count, _HEAD] = head
    arcs[count, _CAPACITY] = capacity
    arcs[count, _GAIN] = gain
    count += 1
    arcs[count, _TAIL] = head
    arcs[count, _HEAD] = tail
    arcs[count, _CAPACITY] = 0
    arcs[count, _GAIN] = -gain
    return count + 1


@helper
def _build_arcs(x: Array, table: Array, weights: Array, xi: Array, scale: float, most: int, net: Network) -> int:
    """Add the arcs of the feasible edges, and of their classes. Returns the number of arcs."""
    count = _LIMITED + 2
    nodes = _FIRST_CLASS
    for row in range(len(table)):
        net.nodes[table[row, DEMAND]] = 0
        net.nodes[table[row, SUPPLY]] = 0
    for row in range(len(table)):
        d = table[row, DEMAND]
        s = table[row, SUPPLY]
        if x[d] > 0 and x[s] > 0:
            if not net.nodes[d]:
                count = _add_arc(net.arcs, count, _INTO_D if xi[d] else _SOURCE, nodes, x[d], 0)
                net.nodes[d] = nodes
                nodes += 1
            if not net.nodes[s]:
                count = _add_arc(net.arcs, count, nodes, _OUT_OF_S if xi[s] else _SINK, x[s], 0)
                net.nodes[s] = nodes
                nodes += 1
            count = _add_arc(net.arcs, count, net.nodes[d], net.nodes[s], most, int(weights[row] * scale + 0.5))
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
            if arcs[arc, _CAPACITY] > 0 and gains[tail] > _UNREACHED and gains[tail] + arcs[arc, _GAIN] > gains[head]:
                gains[head] = gains[tail] + arcs[arc, _GAIN]
                entries[head] = arc
                changed = True
    node = _SINK if gains[_SINK] > _UNREACHED else _SOURCE
    while node != _SOURCE:
        arcs[entries[node], _CAPACITY] -= 1
        arcs[entries[node] ^ 1, _CAPACITY] += 1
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
    # The first flow, with `forced` at −1, ignores the budget. If it keeps within it anyway, no other is needed.
    for forced in range(-1, max(0, most - budget) + 1):
        count = _build_arcs(x, table, weights, xi, scale, most, net)
        total = 0
        within_budget = True
        for arc, tail, head, capacity, gain in (
            (_FORCED, _SOURCE, _INTO_D, max(forced, 0), _BONUS),
            (_FREE, _SOURCE, _INTO_D, most, 0),
            (_LIMITED, _OUT_OF_S, _SINK, forced + budget if forced >= 0 else most, 0),
        ):
            _add_arc(arcs, arc, tail, head, capacity, gain)
        for size in range(1, most + 1):
            before = arcs[_FORCED + 1, _CAPACITY]
            gain = _augment(arcs[:count], net.gains, net.entries)
            if gain == _UNREACHED:
                break
            total += gain - _BONUS * (arcs[_FORCED + 1, _CAPACITY] - before)
            if arcs[_LIMITED + 1, _CAPACITY] - arcs[_FORCED + 1, _CAPACITY] - arcs[_FREE + 1, _CAPACITY] <= budget:
                best[size] = max(best[size], total / scale)
            else:
                within_budget = False
        if forced < 0 and within_budget:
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
    if size == 0:
        return 0
    # An edge is of use only if it reaches the goal when added to the best matching that is one shorter.
    count = 0
    for row in range(len(table)):
        if weights[row] + best[size - 1] >= goal - tie:
            for column in range(COLUMNS):
                table[count, column] = table[row, column]
            weights[count] = weights[row]
            count += 1
    row = 0
    taken = 0
    while taken < size and row < count:
        left = size - taken - 1
        reached = False
        feasible = x[table[row, DEMAND]] > 0 and x[table[row, SUPPLY]] > 0 and table[row, CROSS] <= budget
        if feasible and weights[row] + best[left] >= goal - tie:
            budget += shift(x, table, row, -1)
            _best_scores(x, table[row:count], weights[row:count], xi, budget, net.rest[: left + 1], net)
            # A sum in another order rounds differently, so the tolerance grows a little with each edge taken.
            reached = weights[row] + net.rest[left] >= goal - tie * (taken + 1) / (4 * size)
            if not reached:
                budget += shift(x, table, row, 1)
        if reached:
            for shorter in range(left + 1):
                best[shorter] = net.rest[shorter]
            chosen[taken] = row
            taken += 1
            goal -= weights[row]
        else:
            row += 1
    for k in range(taken):
        shift(x, table, chosen[k], 1)
        chosen[k] = table[chosen[k], EDGE]
    return taken
