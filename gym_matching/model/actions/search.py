"""The best feasible matching for a linear score, found without listing U◇.

The task is to maximise u·g over matchings u ≤ x of at most K edges, of which at most `budget` are cross edges.
A cross edge takes supply that the bottleneck's demand could use, and gives it to other demand.
Scores within `tie` of the best count as equal, and the earliest action among them wins: the one of fewest matches,
and then of the lexicographically first edges.

In most states only a few edges are feasible, and trying all of their matchings is quickest. Where that would take long,
`transport.py` solves the same problem in polynomial time.
"""

from math import comb
from typing import NamedTuple

import numpy as np

from gym_matching.model.actions.numbering import edges_to_vectors
from gym_matching.model.actions.transport import (
    COLUMNS,
    CROSS,
    DEMAND,
    EDGE,
    SUPPLY,
    Network,
    empty_network,
    match_by_flow,
    shift,
)
from gym_matching.model.graph import Graph
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

TIE = 1e-9
"""Scores that differ by less than this many units of cost are equal."""
_ROUNDING = 4e-15  # Of one weight, relative to the largest: a few dozen float roundings.
_MOST_TRIALS = 1_500  # Trying this many matchings takes about as long as the flow does.


class Search(NamedTuple):
    """A graph and the working memory of searches on it. One thread may use it at a time."""

    ends: Array
    cross: Array  # Whether each edge is a cross edge.
    xi: Array
    tie: float
    table: Array  # The feasible edges, with the columns DEMAND, SUPPLY, CROSS and EDGE.
    weights: Array  # Their scores.
    path: Array  # The rows of the matching that is being tried.
    scores: Array  # Its score after each row.
    network: Network | None  # None where every state is small enough to try out. The flow is then never compiled.


def new_search(graph: Graph, unit: float = 1.0, xi: Array | None = None) -> Search:
    """`unit` is the size of a cost. `xi` is a workload vector, which makes an edge of negative ξ a cross edge."""
    xi = np.zeros(len(graph.classes), np.int64) if xi is None else xi
    edges = len(graph.edges)
    most = graph.max_matches
    return Search(
        ends=graph.ends,
        cross=xi[graph.ends[:, 0]] + xi[graph.ends[:, 1]] < 0,
        xi=xi,
        tie=TIE * unit,
        table=np.empty((edges, COLUMNS), np.int64),
        weights=np.empty(edges),
        path=np.empty(most + 1, np.int64),
        scores=np.zeros(most + 1),
        network=empty_network(graph) if comb(edges + most, most) > _MOST_TRIALS else None,
    )


@helper
def _try_all(x: Array, count: int, budget: int, tie: float, chosen: Array, search: Search) -> int:
    """Visit the matchings of the first `count` rows in lexicographic order. Returns −1 if there are too many.

    The first pass finds the best score. If another came within `tie` of it, a second pass finds the earliest such.
    """
    table = search.table
    weights = search.weights
    path = search.path
    scores = search.scores
    best = 0.0
    second = -np.inf
    goal = np.inf
    size = 0
    while True:
        depth = 0
        row = 0
        trials = 0
        while (depth > 0 or row < count) and trials <= _MOST_TRIALS:
            if row == count or depth == len(chosen):
                depth -= 1
                row = path[depth] + 1
                budget += shift(x, table, row - 1, 1)
            elif x[table[row, DEMAND]] > 0 and x[table[row, SUPPLY]] > 0 and table[row, CROSS] <= budget:
                budget += shift(x, table, row, -1)
                path[depth] = row
                score = scores[depth] + weights[row]
                depth += 1
                trials += 1
                scores[depth] = score
                if score > best or (score >= goal and depth < size):
                    size = depth
                    for k in range(depth):
                        chosen[k] = table[path[k], EDGE]
                second = max(second, min(score, best))
                best = max(best, score)
            else:
                row += 1
        for k in range(depth):
            shift(x, table, path[k], 1)
        if trials > _MOST_TRIALS:
            return -1
        if goal < np.inf or second < best - tie:
            return size
        if best <= tie:
            return 0
        goal = best - tie
        size = len(chosen) + 1


@helper
def best_matching(x: Array, gradient: Array, budget: int, chosen: Array, search: Search) -> int:
    """Take the earliest best action out of x. Writes its edges into `chosen`, padded with −1, and counts them."""
    ends = search.ends
    table = search.table
    count = 0
    heaviest = 0.0
    for edge in range(len(ends)):
        d = np.uint64(ends[edge, 0])
        s = np.uint64(ends[edge, 1])
        # `&` in place of `and` leaves one branch to predict in this hot loop.
        if (x[d] > 0) & (x[s] > 0) & (search.cross[edge] <= budget):
            weight = gradient[d] + gradient[s]
            if weight > 0:  # An edge of no gain is never in the earliest best action, which has the fewest matches.
                table[count, DEMAND] = d
                table[count, SUPPLY] = s
                table[count, CROSS] = search.cross[edge]
                table[count, EDGE] = edge
                search.weights[count] = weight
                heaviest = max(heaviest, weight)
                count += 1
    tie = max(search.tie, _ROUNDING * len(chosen) * heaviest)
    size = _try_all(x, count, budget, tie, chosen, search) if count else 0
    if size < 0:
        size = match_by_flow(x, table[:count], search.weights, search.xi, budget, tie, chosen, search.network)
    for k in range(len(chosen)):
        if k < size:
            x[ends[chosen[k], 0]] -= 1
            x[ends[chosen[k], 1]] -= 1
        else:
            chosen[k] = -1
    return size


@jit
def _split(states: Array, matchings: Array, ones: Array, edges: Array, search: Search) -> int:
    """Write each matching's edges. Returns the first row that is not a feasible matching, or −1."""
    for row in range(len(states)):
        total = 0
        for i in range(states.shape[1]):
            if not 0 <= matchings[row, i] <= states[row, i]:
                return row
            total += matchings[row, i]
        if 2 * best_matching(matchings[row], ones, 0, edges[row], search) != total:
            return row
    return -1


def split_into_edges(graph: Graph, states: Array, matchings: Array) -> tuple[Array, int]:
    """Each matching's edges, padded with −1, and the first row that is not a feasible matching, or −1."""
    if not graph.two_sided:
        found = graph.edges_of(matchings)[:, None]
        wrong = ((edges_to_vectors(graph, found) != matchings) | (matchings > states)).any(axis=1)
        return found, int(wrong.argmax()) if wrong.any() else -1
    edges = np.empty((len(states), graph.max_matches), dtype=np.int64)
    left = np.array(matchings, dtype=np.int64, order="C")
    states = np.ascontiguousarray(states, dtype=np.int64)
    return edges, _split(states, left, np.ones(len(graph.classes)), edges, new_search(graph))
