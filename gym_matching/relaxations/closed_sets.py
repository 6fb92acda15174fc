"""The closed demand sets that matter, found without listing all sets.

A set is closed if it holds every class whose neighbours lie within S(D). Any other set has the same neighbours as a
closed one and a larger δ. The search starts from single classes, from all the demand that one supply class cannot
serve, from neighbourhoods and from the minimum cuts. It then adds or drops one class at a time, going on from the
sets whose workload costs most. A small graph has few closed sets, and the search finds them all.
"""

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from gym_matching.model import AnyModel, Model
from gym_matching.relaxations.workload import Workload, memory_steps, rise_chance
from gym_matching.support import Array

_ROUNDS = 40
_ROUND_CANDIDATES = 1_000  # With _ROUNDS, this holds the search to a few seconds on the largest graphs.
_SPARE_SETS = 48
_ROOTS = 4
_BALL_SIZES = 17


def _worth(model: Model, inside: Array, near: Array) -> Array:
    """η̂** of each set, which is close to the cost that its workload alone forces."""
    split = len(model.demand)
    (demand, supply) = np.split(model.rates, [split])
    (demand_costs, supply_costs) = np.split(model.costs, [split])
    delta = near @ supply - inside @ demand
    up = rise_chance(model, inside, near)

    def least(costs: Array, among: Array) -> Array:
        return np.asarray(np.where(among, costs, np.inf).min(axis=1))

    plus = least(demand_costs, inside) + least(supply_costs, ~near)
    minus = least(demand_costs, ~inside) + least(supply_costs, near)
    return np.asarray((2 * up + delta - delta**2) / (2 * delta) * np.log1p(plus / minus) * minus)


def _balls(model: Model) -> list[Array]:
    """The demand nearest to a few classes, in sets of every size. One class at a time would take long to get there."""
    size = len(model.classes)
    split = len(model.demand)
    balls = []
    graph = csr_array((np.ones(len(model.ends)), model.ends.T.astype(np.int32)), (size, size))
    for root in np.unique(np.linspace(0, split - 1, _ROOTS).astype(int)):
        order = breadth_first_order(graph, root, directed=False, return_predecessors=False)
        balls.append(np.argsort(order[order < split]) < np.linspace(0, split, _BALL_SIZES)[:, None])
    return balls


def _links(model: Model) -> csr_array:
    demand, supply = model.ends.T
    return csr_array((np.ones(len(demand), np.float32), (demand, supply - len(model.demand))), model.joint.shape)


def _search(model: Model) -> list[tuple[int, ...]]:
    split = len(model.demand)
    links = _links(model)
    fits = links.toarray() > 0
    cuts = np.array([np.isin(np.arange(split), cut.demand) for cut in model.cuts], dtype=bool).reshape(-1, split)
    candidates = np.vstack([cuts, np.eye(split, dtype=bool), ~fits.T, *_balls(model)])
    expanded = set()
    found: dict[bytes, tuple[float, Array, Array]] = {}
    kept = len(model.classes) + _SPARE_SETS
    for _ in range(_ROUNDS):
        near = candidates @ links > 0
        near = near[near.any(axis=1) & ~near.all(axis=1)]
        near = near[
            [row for key, row in {each.tobytes(): k for k, each in enumerate(near)}.items() if key not in found]
        ]
        inside = ~near @ links.T == 0
        found |= {
            s.tobytes(): (worth, d, s) for worth, d, s in zip(_worth(model, inside, near), inside, near, strict=True)
        }
        moved: list[Array] = []
        room = _ROUND_CANDIDATES
        for key, (_, members, offered) in sorted(found.items(), key=lambda item: -item[1][0])[:kept]:
            if key not in expanded and room > 0:
                expanded.add(key)
                joining = np.flatnonzero(fits[:, offered].any(axis=1) & ~members)
                shared = offered & fits[~members].any(axis=0)
                moved += [members | (np.arange(split) == joining[:, None]), members & ~fits.T[shared]]
                room -= len(joining) + shared.sum()
        if not moved:
            break
        candidates = np.vstack(moved)
    ranked = sorted(found.values(), key=lambda each: -float(f"{each[0]:.9e}"))
    return [tuple(np.flatnonzero(members).tolist()) for _, members, _ in ranked[:kept]]


@lru_cache(maxsize=4)
def closed_workloads(model: Model) -> list[Workload]:
    """Dearest first, by the least cost of each alone. A complete graph has none."""
    workloads = [Workload(model, demand) for demand in _search(model)]
    return sorted(workloads, key=lambda workload: -float(f"{workload.least_queue_cost():.9e}"))


def local_workloads(model: Model) -> list[Workload]:
    """The closed sets of one demand class, and of all that one supply class cannot serve, which the search dropped.

    Each is cheap alone. But in a large sparse graph they are many, and tell which classes are hard to match.
    """
    links = _links(model)
    near = np.vstack([np.eye(len(model.demand), dtype=bool), links.toarray().T == 0]) @ links > 0
    inside = ~near[near.any(axis=1) & ~near.all(axis=1)] @ links.T == 0
    kept = {each.demand for each in closed_workloads(model)}
    sets = dict.fromkeys(tuple(np.flatnonzero(members).tolist()) for members in inside)
    return [Workload(model, demand) for demand in sets if demand not in kept]


def slowest_memory(model: AnyModel) -> float:
    """The largest σ²/δ² of any set. In a large graph it can be far above the bottleneck's."""
    if not isinstance(model, Model):
        return memory_steps(model)
    return max((workload.variance / workload.delta**2 for workload in closed_workloads(model)), default=1.0)
