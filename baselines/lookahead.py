"""Choose the matching that leaves the queue of least value, for a value function h built from the relaxations.

h has three forms, by region. Inside the box of the joint relaxation's table, it is that table plus a share of the
summed terms. Outside the box, it is the summed terms plus a penalty on the distance to the box. At very long queues, it
is Σ cᵢqᵢ² alone, which makes the policy stable.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gym_matching.lookup import ModelLike, as_slotted_model
from gym_matching.model import Model
from gym_matching.policy.compiled import CompiledPolicy, Rule, StateRule
from gym_matching.relaxations.afterstate_value import AfterstateValue, Terms, rise
from gym_matching.relaxations.closed_sets import closed_workloads
from gym_matching.relaxations.joint.value_table import HIGH, LOW, table_value
from gym_matching.support import Array
from gym_matching.support.jit import helper

from .arguments import LARGEST_FACTOR, check_number
from .calibration import calibrated

_DEEPEST = 4  # The most matches that are searched together.
_FEW_EDGES = 4  # With no more feasible edges, the search goes that deep.
_SOME_EDGES = 16  # With no more, it searches two matches at a time. With more, it searches one.
_TIE = 1e-9  # Values that differ by less than this many units of cost are equal.
_INSIDE_BOX, _OUTSIDE_BOX, _VERY_LONG_QUEUES = range(3)


class _SparseRows(NamedTuple):
    """Row i of a matrix has the `columns` and `entries` from `starts[i]` to `starts[i + 1]`."""

    starts: Array
    columns: Array
    entries: Array


class _Settings(NamedTuple):
    epsilon: float  # The weight of the squares.
    blend: float  # The weight of the summed terms inside the box.
    tie: float
    most_items: float  # Above this total, only the squares count.
    distance_penalty: float  # For each squared unit of distance from the box.


class _Search(NamedTuple):
    """The value function, and the working memory of a depth-first search over matchings."""

    terms: Terms
    by_class: _SparseRows  # How one item changes the workloads.
    by_edge: _SparseRows  # How one match changes them.
    ends: Array
    costs: Array
    settings: _Settings
    workloads: Array  # Those of the summed terms, and then the coordinates of the joint table.
    counted: Array  # The state that `workloads` belongs to.
    feasible: Array  # The feasible edges.
    path: Array  # The matching that is being tried, as positions in `feasible`.
    best_edges: Array  # The best matching so far.
    changes: Array  # The change in h after each match of `path`, without the joint table's term.


@helper
def _add_matches(x: Array, edge: int, count: int, search: _Search) -> None:
    """Make one match on `edge`, or with a count of −1 take one back."""
    x[np.uint64(search.ends[edge, 0])] -= count
    x[np.uint64(search.ends[edge, 1])] -= count
    by_edge = search.by_edge
    for k in range(by_edge.starts[edge], by_edge.starts[edge + 1]):
        search.workloads[np.uint64(by_edge.columns[np.uint64(k)])] += count * by_edge.entries[np.uint64(k)]


@helper
def _change_in_value(x: Array, edge: int, region: int, search: _Search) -> float:
    """What one match does to h, apart from the joint table's term."""
    d = np.uint64(search.ends[edge, 0])
    s = np.uint64(search.ends[edge, 1])
    squares = search.costs[d] * (x[d] - 0.5) + search.costs[s] * (x[s] - 0.5)
    if region == _VERY_LONG_QUEUES:
        return -squares
    summed = -search.settings.epsilon * squares
    in_table = search.terms.fixed
    for k in range(search.by_edge.starts[edge], search.by_edge.starts[edge + 1]):
        term = np.uint64(search.by_edge.columns[np.uint64(k)])
        if term < len(in_table) and not (region == _INSIDE_BOX and in_table[term]):
            summed += rise(search.terms, int(term), search.workloads[term])
    weight = search.settings.blend if region == _INSIDE_BOX else 1.0
    return summed * weight - (search.costs[d] + search.costs[s])


@helper
def _joint_term(region: int, search: _Search) -> float:
    """The table's value or, outside its box, the penalty on the distance to it."""
    frame = search.terms.frame
    coordinates = search.workloads[len(search.terms.fixed) :]
    if region == _INSIDE_BOX:
        return table_value(search.terms.joint, frame, coordinates)
    squared_distance = 0.0
    if region == _OUTSIDE_BOX:
        for axis in range(len(coordinates)):
            squared_distance += max(frame[LOW, axis] - coordinates[axis], coordinates[axis] - frame[HIGH, axis], 0) ** 2
    return squared_distance * search.settings.distance_penalty


@helper
def _find_best_edges(x: Array, count: int, most: int, region: int, search: _Search) -> int:
    """Try every matching of up to `most` of the `count` feasible edges. Returns the size of the one of least h."""
    feasible = search.feasible
    path = search.path
    changes = search.changes
    best = _joint_term(region, search)
    size = 0
    depth = 0
    position = 0
    while depth > 0 or position < count:
        if position == count or depth == most:
            depth -= 1
            _add_matches(x, feasible[path[depth]], -1, search)
            position = path[depth] + 1
            continue
        edge = feasible[position]
        if x[search.ends[edge, 0]] > 0 and x[search.ends[edge, 1]] > 0:
            path[depth] = position
            changes[depth + 1] = changes[depth] + _change_in_value(x, edge, region, search)
            depth += 1
            _add_matches(x, edge, 1, search)
            value = changes[depth] + _joint_term(region, search)
            if value < best - search.settings.tie:
                best = value
                size = depth
                for k in range(depth):
                    search.best_edges[k] = feasible[path[k]]
        else:
            position += 1
    return size


@helper
def _update_workloads(x: Array, search: _Search) -> None:
    by_class = search.by_class
    for i in range(len(x)):
        added = x[i] - search.counted[i]
        if added:
            for k in range(by_class.starts[i], by_class.starts[i + 1]):
                search.workloads[by_class.columns[k]] += by_class.entries[k] * added
            search.counted[i] = x[i]


@helper
def _region_of(x: Array, search: _Search) -> int:
    total = 0
    for i in range(len(x)):
        total += x[i]
    if total > search.settings.most_items:
        return _VERY_LONG_QUEUES
    frame = search.terms.frame
    coordinates = search.workloads[len(search.terms.fixed) :]
    inside = len(coordinates) > 0
    for axis in range(len(coordinates)):
        inside &= frame[LOW, axis] <= coordinates[axis] <= frame[HIGH, axis]
    return _INSIDE_BOX if inside else _OUTSIDE_BOX


@helper
def _match(x: Array, chosen: Array, search: _Search) -> int:
    _update_workloads(x, search)
    region = _region_of(x, search)
    # Each edge is written, and counted only if it is feasible. A branch would often be mispredicted.
    count = 0
    for edge in range(len(search.ends)):
        search.feasible[count] = edge
        count += (x[np.uint64(search.ends[edge, 0])] > 0) & (x[np.uint64(search.ends[edge, 1])] > 0)
    if count <= _FEW_EDGES:
        depth = _DEEPEST
    elif count <= _SOME_EDGES:
        depth = 2
    else:
        depth = 1
    matched = 0
    while count and matched < len(chosen):
        most = min(len(chosen) - matched, depth)
        size = _find_best_edges(x, count, most, region, search)
        for edge in search.best_edges[:size]:
            _add_matches(x, edge, 1, search)
            for i in search.ends[edge]:
                search.counted[i] -= 1
            chosen[matched] = edge
            matched += 1
        if size < most:
            break
    return matched


def _usual_range(model: Model) -> int:
    """A number of pairs that a good policy exceeds in a share of slots below e⁻²⁰."""
    largest_scale = max((workload.scale for workload in closed_workloads(model)), default=0)
    return math.ceil(20 * largest_scale) + 20 + 2 * len(model.classes)


def _sparse_rows(matrix: csr_array) -> _SparseRows:
    matrix.eliminate_zeros()
    return _SparseRows(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)


class AfterstateGreedy(CompiledPolicy):
    """Match for as long as the value function `value_function` falls. Above `most_pairs`, it lowers Σ cᵢqᵢ² instead."""

    def __init__(self, value_function: AfterstateValue, most_pairs: int | None = None) -> None:
        super().__init__(value_function.model)
        self.value_function = value_function
        self.most_pairs = most_pairs or _usual_range(value_function.model)
        demand, supply = self.model.ends.T
        self._by_class = _sparse_rows(value_function.matrix.copy())
        self._by_edge = _sparse_rows(csr_array(-(value_function.matrix[demand] + value_function.matrix[supply])))

    def rule(self) -> Rule:
        graph = self.model.graph
        costs = self.model.costs
        settings = _Settings(
            epsilon=float(self.value_function.epsilon),
            blend=float(self.value_function.blend),
            tie=float(_TIE * costs.min()),
            most_items=float(2 * self.most_pairs),
            distance_penalty=float(2 * costs.max()),
        )
        search = _Search(
            terms=self.value_function.terms,
            by_class=self._by_class,
            by_edge=self._by_edge,
            ends=graph.ends,
            costs=costs,
            settings=settings,
            workloads=np.zeros(self.value_function.matrix.shape[1], np.int64),
            counted=np.zeros(len(costs), np.int64),
            feasible=np.empty(len(graph.edges), np.int64),
            path=np.empty(_DEEPEST, np.int64),
            best_edges=np.empty(_DEEPEST, np.int64),
            changes=np.zeros(_DEEPEST + 1),
        )
        return StateRule(graph, _match, search)


class Lookahead(AfterstateGreedy):
    """Choose the matching u that minimises h(x − u), where h approximates the optimal value of the queue that is left.

    h is built from the workload relaxations: a table for the tightest demand sets taken jointly, a term for each other
    set, and a small multiple of Σ cᵢqᵢ². Unlike h-MWT, it protects several bottlenecks at once.

    Args:
        model: A `Model`, a scenario's name, a model file or an environment.
        weight: The weight of each demand set's term. By default, short simulations on fixed arrivals choose it.
        epsilon: The weight of the squares. By default it is chosen in the same way.

    Raises:
        ModelError: If `model` is a market.
        PolicyError: If `weight` or `epsilon` is negative or not finite.

    Example:
        >>> import gym_matching as gm
        >>> round(gm.exact_cost("N", gm.baselines.Lookahead("N")).cost, 3)
        17.699
    """

    name = "lookahead"

    def __init__(self, model: ModelLike, weight: float | None = None, epsilon: float | None = None) -> None:
        for name, number in ("weight", weight), ("epsilon", epsilon):
            if number is not None:
                check_number(number, name, most=LARGEST_FACTOR)
        value = calibrated(as_slotted_model(model, "lookahead", "greedy, longest or lp"), AfterstateGreedy)
        given = {"weights": weight, "epsilon": epsilon}
        super().__init__(value.changed(**{name: float(number) for name, number in given.items() if number is not None}))
