"""The closed demand sets that matter, found without listing all sets.

A set is closed if it holds every class whose neighbours lie within S(D). Any other set has the same neighbours as a
closed one and a larger δ. The search starts from single classes, from all the demand that one supply class cannot
serve, from neighbourhoods and from the minimum cuts. It then adds or drops one class at a time, going on from the
sets whose workload costs most. A small graph has few closed sets, and the search finds them all.
"""

from functools import lru_cache, singledispatch
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from gym_matching.model import AnyModel, Model
from gym_matching.relaxations.workload import Workload, memory_steps, rise_chance
from gym_matching.support import Array

_ROUNDS = 40  # The most steps of one class that the search takes from its starting sets.
_ROUND_CANDIDATES = 1_000  # With _ROUNDS, this holds the search to a few seconds on the largest graphs.
_SPARE_SETS = 48  # The search keeps one set for each class, and this many more.
_ROOTS = 4  # The demand classes whose neighbourhoods are starting sets.
_NEIGHBOURHOOD_SIZES = 17  # The sizes that are tried for each, evenly spaced.


class _ClosedSet(NamedTuple):
    cost: float  # Its η̂**.
    demand: Array  # Which demand classes it holds.
    supply: Array  # Which supply classes are its neighbours.


def _rounded(cost: float) -> float:
    """Ten significant digits, so that rounding errors do not decide the order of sets of equal cost."""
    return float(f"{cost:.9e}")


def _diffusion_costs(model: Model, inside: Array, near: Array) -> Array:
    """η̂** of many sets at once. It is close to the cost that each set's workload alone forces."""
    split = len(model.demand)
    demand_rates, supply_rates = np.split(model.rates, [split])
    demand_costs, supply_costs = np.split(model.costs, [split])
    delta = near @ supply_rates - inside @ demand_rates
    variance = 2 * rise_chance(model, inside, near) + delta - delta**2

    def least(costs: Array, among: Array) -> Array:
        return np.asarray(np.where(among, costs, np.inf).min(axis=1))

    c_plus = least(demand_costs, inside) + least(supply_costs, ~near)
    c_minus = least(demand_costs, ~inside) + least(supply_costs, near)
    return np.asarray(variance / (2 * delta) * np.log1p(c_plus / c_minus) * c_minus)


def _neighbourhoods(model: Model) -> list[Array]:
    """The demand nearest to a few classes, in sets of many sizes. One class at a time would take long to get there."""
    size = len(model.classes)
    split = len(model.demand)
    graph = csr_array((np.ones(len(model.ends)), model.ends.T.astype(np.int32)), (size, size))
    sizes = np.linspace(0, split, _NEIGHBOURHOOD_SIZES)
    neighbourhoods = []
    for root in np.unique(np.linspace(0, split - 1, _ROOTS).astype(int)):
        order = breadth_first_order(graph, root, directed=False, return_predecessors=False)
        ranks = np.argsort(order[order < split])
        neighbourhoods.append(ranks < sizes[:, None])
    return neighbourhoods


def _adjacency(model: Model) -> csr_array:
    """The edges, as a (demand, supply) matrix."""
    demand, supply = model.ends.T
    return csr_array((np.ones(len(demand), np.float32), (demand, supply - len(model.demand))), model.joint.shape)


def _neighbours(sets: Array, adjacency: csr_array) -> Array:
    """S(D) for each row of `sets`, leaving out those that are empty or are all of supply."""
    near = sets @ adjacency > 0
    return np.asarray(near[near.any(axis=1) & ~near.all(axis=1)])


def _closures(near: Array, adjacency: csr_array) -> Array:
    """For each row of `near`, the demand classes that have no neighbour outside it."""
    return np.asarray(~near @ adjacency.T == 0)


def _positions(members: Array) -> tuple[int, ...]:
    return tuple(np.flatnonzero(members).tolist())


def _adjacent_sets(closed: _ClosedSet, has_edge: Array) -> Array:
    """The sets with one more demand class, and those without the demand of one supply class that others also use."""
    joining = np.flatnonzero(has_edge[:, closed.supply].any(axis=1) & ~closed.demand)
    larger = closed.demand | (np.arange(len(closed.demand)) == joining[:, None])
    shared = closed.supply & has_edge[~closed.demand].any(axis=0)
    smaller = closed.demand & ~has_edge.T[shared]
    return np.vstack([larger, smaller])


def _search(model: Model) -> list[tuple[int, ...]]:
    """The most costly closed sets that a best-first search finds."""
    split = len(model.demand)
    adjacency = _adjacency(model)
    has_edge = adjacency.toarray() > 0
    cuts = np.array([np.isin(np.arange(split), cut.demand) for cut in model.cuts], dtype=bool).reshape(-1, split)
    candidates = np.vstack([cuts, np.eye(split, dtype=bool), ~has_edge.T, *_neighbourhoods(model)])
    kept = len(model.classes) + _SPARE_SETS
    found: dict[bytes, _ClosedSet] = {}  # A closed set is identified by its neighbours.
    expanded: set[bytes] = set()
    for _ in range(_ROUNDS):
        near = _neighbours(candidates, adjacency)
        distinct_rows = {supply.tobytes(): row for row, supply in enumerate(near)}
        near = near[[row for key, row in distinct_rows.items() if key not in found]]
        inside = _closures(near, adjacency)
        for cost, demand, supply in zip(_diffusion_costs(model, inside, near), inside, near, strict=True):
            found[supply.tobytes()] = _ClosedSet(cost, demand, supply)

        next_candidates: list[Array] = []
        room = _ROUND_CANDIDATES
        for closed in sorted(found.values(), key=lambda each: -each.cost)[:kept]:
            key = closed.supply.tobytes()
            if key not in expanded and room > 0:
                expanded.add(key)
                adjacent = _adjacent_sets(closed, has_edge)
                next_candidates.append(adjacent)
                room -= len(adjacent)
        if not next_candidates:
            break
        candidates = np.vstack(next_candidates)
    ranked = sorted(found.values(), key=lambda each: -_rounded(each.cost))
    return [_positions(closed.demand) for closed in ranked[:kept]]


@lru_cache(maxsize=4)
def closed_workloads(model: Model) -> list[Workload]:
    """The closed sets' workloads, the most costly first, by the least cost of each alone. A complete graph has none."""
    workloads = [Workload(model, demand) for demand in _search(model)]
    return sorted(workloads, key=lambda workload: -_rounded(workload.least_queue_cost()))


def local_workloads(model: Model) -> list[Workload]:
    """The closed sets of one demand class, and of all that one supply class cannot serve, which the search dropped.

    Each has a low cost alone. But in a large sparse graph they are many, and show which classes are hard to match.
    """
    adjacency = _adjacency(model)
    starts = np.vstack([np.eye(len(model.demand), dtype=bool), adjacency.toarray().T == 0])
    closures = _closures(_neighbours(starts, adjacency), adjacency)
    kept = {each.demand for each in closed_workloads(model)}
    return [Workload(model, demand) for demand in dict.fromkeys(map(_positions, closures)) if demand not in kept]


@singledispatch
def slowest_memory(model: AnyModel) -> float:
    """`memory_steps` of the slowest part of the model. Without workloads, the two are the same."""
    return memory_steps(model)


@slowest_memory.register
def _slowest_workload_memory(model: Model) -> float:
    """The largest σ²/δ² of any closed set. In a large graph it can be far above the bottleneck's."""
    return max((workload.variance / workload.delta**2 for workload in closed_workloads(model)), default=1.0)
