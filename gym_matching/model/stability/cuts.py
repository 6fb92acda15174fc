"""NCond (11) and the sets of demand classes that come closest to breaking it.

A demand set D has neighbours S(D) and the margin δ = α(S(D)) − α(D). NCond asks for δ > 0 on every
proper, non-empty D. In the network source → demand → supply → sink, with the rates as capacities
of the outer arcs, the cut around D ∪ S(D) has capacity 1 + δ. So minimum cuts find the least δ.
"""

from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from gym_matching.model.graph import Graph
from gym_matching.support import Array

TIGHT_RATIO = 2.0
"""A set is tight when its δ is under this many times the bottleneck's."""
LISTED_CLASSES = 12
"""With at most this many demand classes, every set is examined."""

_UNIT = 2**29  # SciPy's flows are 32-bit integers.
_UNCUTTABLE = 2 * _UNIT
_CALL_ARCS = 3_000  # A call of SciPy's flow costs as much as this many arcs, before it starts.
_AFFORDABLE_ARCS = 30_000_000  # About two seconds of those calls.
_FLOW_ROUNDING = 1e-6  # A bound on the error in δ that comes from rounding the rates to integers.
_SUM_ROUNDING = 1e-9  # A bound on the floating-point error in a sum of rates.


class DemandSet(NamedTuple):
    """D and S(D), as positions in a state vector, with their δ."""

    demand: tuple[int, ...]
    supply: tuple[int, ...]
    delta: float


def demand_set(graph: Graph, rates: Array, demand: Iterable[int]) -> DemandSet:
    """The set of these demand classes, with its neighbours and its margin."""
    inside = np.zeros(len(graph.classes), dtype=bool)
    inside[list(demand)] = True
    members = np.flatnonzero(inside)
    neighbours = np.flatnonzero(np.bincount(graph.ends[:, 1], inside[graph.ends[:, 0]]))
    delta = float(rates[neighbours].sum() - rates[members].sum())
    return DemandSet(tuple(members.tolist()), tuple(neighbours.tolist()), delta)


def _ranked(graph: Graph, sets: Iterable[DemandSet]) -> list[DemandSet]:
    """The sets that leave some supply out, by δ. Ties go to the smaller set, then to class order."""
    proper = {found for found in sets if found.demand and len(found.supply) < len(graph.supply)}
    return sorted(proper, key=lambda found: (round(found.delta, 12), len(found.demand), found.demand))


class _CutNetwork:
    """The network source → demand → supply → sink, with integer capacities for SciPy's maximum flow."""

    def __init__(self, graph: Graph, rates: Array) -> None:
        self.graph = graph
        self.rates = rates
        split = len(graph.demand)
        size = len(graph.classes)
        self.source = size
        self.sink = size + 1
        self.tails = np.r_[np.full(split, self.source), np.arange(split, size), graph.ends[:, 0]]
        self.heads = np.r_[np.arange(split), np.full(size - split, self.sink), graph.ends[:, 1]]
        # Demand is rounded down and supply up, so that the smallest of several tied sets wins.
        scaled = rates * _UNIT
        inner = np.full(len(graph.ends), _UNCUTTABLE)
        self.capacities = np.r_[np.floor(scaled[:split]), np.ceil(scaled[split:]), inner].astype(np.int32)

    def least(self, member: int, excluded: list[int], spared: int | None = None) -> DemandSet:
        """The smallest D of least δ that holds `member`, none of `excluded`, and no neighbour of `spared`."""
        capacities = self.capacities.copy()
        capacities[excluded] = 0
        capacities[member] = _UNCUTTABLE
        if spared is not None:
            capacities[spared] = _UNCUTTABLE
        arcs = self.tails.astype(np.int32), self.heads.astype(np.int32)
        network = csr_array((capacities, arcs), shape=(self.sink + 1,) * 2)
        residual = (network - maximum_flow(network, self.source, self.sink).flow) > 0
        reached: Array = breadth_first_order(residual, self.source, return_predecessors=False)
        return demand_set(self.graph, self.rates, reached[reached < len(self.graph.demand)])


def _by_falling_rate(rates: Array, start: int, stop: int) -> list[int]:
    return list((start + np.argsort(-rates[start:stop], kind="stable")).tolist())


def smallest_cuts(graph: Graph, rates: Array) -> list[DemandSet]:
    """The sets that minimum cuts find, tightest first. The first is the bottleneck.

    Take the demand classes by falling rate. One cut for each supply class left out settles all sets
    that hold the first class, which is then excluded. A set whose S(D) is all of supply has δ at least
    the excluded rate. Once that exceeds the best δ, one cut for each remaining class settles the rest.
    """
    network = _CutNetwork(graph, rates)
    split = len(graph.demand)
    spare_calls = _AFFORDABLE_ARCS // (len(network.tails) + _CALL_ARCS) - split
    found: list[DemandSet] = []
    excluded: list[int] = []
    for member in _by_falling_rate(rates, 0, split):
        if found and min(each.delta for each in found) < rates[excluded].sum() - _FLOW_ROUNDING:
            cuts = [network.least(member, excluded)]
        else:
            non_neighbours = set(range(split, len(rates))) - set(demand_set(graph, rates, [member]).supply)
            spare_calls -= len(non_neighbours)
            if spare_calls < 0:
                return _large_cuts(graph, rates)
            cuts = [network.least(member, excluded, spared) for spared in non_neighbours]
        found += _ranked(graph, cuts)
        excluded.append(member)
    return _ranked(graph, found)


def _large_cuts(graph: Graph, rates: Array) -> list[DemandSet]:
    """The same bottleneck from far fewer cuts, which share their work.

    Let A be the commonest demand and B the commonest supply, each of a total rate above the best δ. Either D
    misses A, or S(D) holds B, or some class of A is in D while some class of B is outside S(D). The first two
    cases take one cut for each class, and the third takes one for each pair in A × B.
    """
    from gym_matching.model.stability.residual import ResidualNetwork

    network = ResidualNetwork(graph, rates)
    split = len(graph.demand)
    if network.violation is not None:
        return [demand_set(graph, rates, np.flatnonzero(network.violation))]
    demand = _by_falling_rate(rates, 0, split)
    supply = _by_falling_rate(rates, split, len(rates))
    found = _ranked(graph, (demand_set(graph, rates, [member]) for member in demand))
    best = found[0].delta if found else 0.0
    seen = set()
    edges = set(map(tuple, graph.ends.tolist()))

    def cut(inside: list[int], outside: list[int], ratio: float) -> None:
        nonlocal best
        members = network.least(inside, outside, ratio * best)
        if members is not None and members.tobytes() not in seen:
            seen.add(members.tobytes())
            for new in _ranked(graph, [demand_set(graph, rates, np.flatnonzero(members))]):
                found.append(new)
                best = min(best, new.delta)

    def commonest(side: list[int]) -> int:
        return int(np.searchsorted(rates[side].cumsum(), best + _SUM_ROUNDING)) + 1

    a = 0
    while a < min(commonest(demand), split):
        for b, spared in enumerate(supply[: commonest(supply)]):
            if (demand[a], spared) not in edges:
                cut([demand[a], *supply[:b]], [spared, *demand[:a]], TIGHT_RATIO if a == b else 1)
        a += 1
    for k in range(a, split):
        cut([demand[k]], demand[:k], TIGHT_RATIO)
    for k in range(commonest(supply), len(supply)):
        cut(supply[:k], [supply[k]], TIGHT_RATIO)
    return _ranked(graph, found)


def all_sets(graph: Graph, rates: Array) -> list[DemandSet]:
    """Every set that leaves some supply out, tightest first."""
    split = len(graph.demand)
    subsets = (subset for size in range(1, split) for subset in combinations(range(split), size))
    return _ranked(graph, (demand_set(graph, rates, subset) for subset in subsets))
