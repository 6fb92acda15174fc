"""The best feasible matching for a linear score, found without listing U◇.

Branch and bound over the edges that fit, twice. The first pass takes edges by weight and finds the
best score. The second takes them in action order and stops at the first matching that ties with it.
"""

import numpy as np

from gym_matching._jit import inline, jit
from gym_matching._support import Array

TIE = 1e-9
_DEMAND, _SUPPLY, _CROSS, _EDGE = range(4)  # The columns of a table of candidate edges.


@inline
def _room(x: Array, table: Array, row: int, budget: int) -> int:
    """How often a candidate still fits."""
    room = min(x[table[row, _DEMAND]], x[table[row, _SUPPLY]])
    return min(room, budget) if table[row, _CROSS] else room


@jit
def _bound(
    x: Array, table: Array, weights: Array, by_weight: Array, start: int, left: int, budget: int, used: Array
) -> float:
    """The most that `left` more matches, from row `start` on, can add.

    Keeping only the demand limits, only the supply limits or only the budget leaves a problem that
    greedy choice solves. Each gives a bound.
    """
    bound = np.inf
    for kept in (_DEMAND, _SUPPLY, _CROSS):
        total, taken = 0.0, 0
        for row in by_weight:
            if row < start:
                continue
            count, group = _room(x, table, row, budget), table[row, kept]
            if count > 0 and (kept != _CROSS or group):
                spare = budget if kept == _CROSS else x[group]
                for k in range(taken):
                    spare -= used[k] == group
                count = min(count, spare)
            for _ in range(min(count, left - taken)):
                total += weights[row]
                used[taken] = group
                taken += 1
            if taken == left:
                break
        bound = min(bound, total)
    return bound


@inline
def _shift(x: Array, table: Array, row: int, change: int) -> int:
    x[table[row, _DEMAND]] += change
    x[table[row, _SUPPLY]] += change
    return change * table[row, _CROSS]


@jit
def _descend(
    x: Array, table: Array, weights: Array, by_weight: Array, size: int, budget: int, goal: float, step: float
) -> tuple[float, Array]:
    """Visit matchings of up to `size` rows in lexicographic order, for one that scores `goal`.

    Each find raises the goal to its score plus `step`, so an infinite step keeps the first find.
    Returns the last find's score and rows. `x` ends as it began.
    """
    path, used = np.zeros(size + 1, np.int64), np.empty(size, np.int64)
    scores, found = np.zeros(size + 1), path[:0]
    best, depth = 0.0, 0
    while depth >= 0:
        row = path[depth]
        alive = depth < size and row < len(table) and goal < np.inf
        if alive and _room(x, table, row, budget) == 0:
            path[depth] += 1
        elif alive and scores[depth] + _bound(x, table, weights, by_weight, row, size - depth, budget, used) >= goal:
            budget += _shift(x, table, row, -1)
            depth += 1
            path[depth], scores[depth] = row, scores[depth - 1] + weights[row]
            if scores[depth] >= goal:
                best, found, goal = scores[depth], path[:depth].copy(), scores[depth] + step
        else:
            depth -= 1
            if depth >= 0:
                budget += _shift(x, table, path[depth], 1)
                path[depth] += 1
    return best, found


@inline
def _take_all(x: Array, gradient: Array, ends: Array, cross: Array, budget: int, edges: Array, chosen: Array) -> int:
    """The usual case needs no search: the edges share no end, and all their matches fit. Else returns −1."""
    size = 0
    for k in range(len(edges)):
        d, s = ends[edges[k], 0], ends[edges[k], 1]
        room = min(x[d], x[s], budget) if cross[edges[k]] else min(x[d], x[s])
        clash = gradient[d] + gradient[s] <= 2 * TIE or (len(edges) > 1 and size + room > len(chosen))
        for other in edges[:k]:
            clash |= ends[other, 0] == d or ends[other, 1] == s or (cross[other] and cross[edges[k]])
        if clash:
            chosen[:] = -1
            return -1
        for _ in range(min(room, len(chosen))):
            chosen[size] = edges[k]
            size += 1
    return size


@jit
def best_matching(x: Array, gradient: Array, ends: Array, cross: Array, budget: int, chosen: Array) -> int:
    """Maximise u·gradient over u ≤ x, with at most `budget` matches on `cross` edges.

    Writes the edges of the earliest best action into `chosen`, whose length is the most matches
    allowed, pads it with −1, and returns the number of matches.
    """
    chosen[:] = -1
    edges, count = np.empty(len(ends), np.int64), 0
    for edge in range(len(ends)):
        d, s = ends[edge, 0], ends[edge, 1]
        # An edge of no gain never appears in the earliest best action, which has the fewest matches.
        if min(x[d], x[s]) > 0 and gradient[d] + gradient[s] > 0 and (budget > 0 or not cross[edge]):
            edges[count] = edge
            count += 1
    size = _take_all(x, gradient, ends, cross, budget, edges[:count], chosen)
    if size >= 0:
        return size
    table, weights = np.empty((count, 4), np.int64), np.empty(count)
    for row in range(count):
        edge = edges[row]
        table[row, _DEMAND], table[row, _SUPPLY] = ends[edge, 0], ends[edge, 1]
        table[row, _CROSS], table[row, _EDGE] = cross[edge], edge
        weights[row] = gradient[ends[edge, 0]] + gradient[ends[edge, 1]]
    order = np.argsort(-weights)
    rounding = 1e-15 * len(chosen) * weights[order[0]]
    best, _ = _descend(x, table[order], weights[order], np.arange(count), len(chosen), budget, 0.0, rounding)
    goal = best - max(TIE, 4 * rounding)
    for size in range(1, len(chosen) + 1 if goal > 0 else 0):
        _, rows = _descend(x, table, weights, order, size, budget, goal, np.inf)
        if len(rows):
            for k in range(len(rows)):
                chosen[k] = table[rows[k], _EDGE]
            return len(rows)
    return 0


@jit
def largest_matching(x: Array, ends: Array, chosen: Array) -> int:
    """The earliest action with the most matches. For x in U◇, those are the edges that make up x."""
    return best_matching(x, np.ones(len(x)), ends, np.zeros(len(ends), np.bool_), 0, chosen)


@jit
def split_into_edges(states: Array, matchings: Array, ends: Array, edges: Array) -> int:
    """Write each matching's edges. Returns the first row that is not a feasible matching, or −1."""
    ones, no_cross = np.ones(states.shape[1]), np.zeros(len(ends), np.bool_)
    for row in range(len(states)):
        total = 0
        for i in range(states.shape[1]):
            if not 0 <= matchings[row, i] <= states[row, i]:
                return row
            total += matchings[row, i]
        if total == 0:
            edges[row] = -1
        elif 2 * best_matching(matchings[row], ones, ends, no_cross, 0, edges[row]) != total:
            return row
    return -1
