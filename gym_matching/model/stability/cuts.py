"""NCond (11) and the sets of demand classes that come closest to breaking it.

A demand set D has neighbours S(D) and the margin δ = α(S(D)) − α(D). NCond asks for δ > 0 on every
proper, non-empty D. In the network source → demand → supply → sink, with the rates as capacities
of the outer arcs, the cut around D ∪ S(D) has capacity 1 + δ. So minimum cuts find the least δ.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from gym_matching._support import Array
from gym_matching.errors import ModelError
from gym_matching.model.checks import braces

if TYPE_CHECKING:
    from gym_matching.model.model import Model

LISTED_CLASSES = 12
"""With at most this many demand classes, `examined_sets` holds every set."""

_UNIT = 2**29  # SciPy's flows are 32-bit integers.
_UNCUTTABLE = 2 * _UNIT


class DemandSet(NamedTuple):
    """D and S(D), as positions in a state vector, with their δ."""

    demand: tuple[int, ...]
    supply: tuple[int, ...]
    delta: float


def demand_set(model: Model, demand: Iterable[int]) -> DemandSet:
    inside = np.zeros(len(model.demand), dtype=bool)
    inside[list(demand)] = True
    members, neighbours = np.flatnonzero(inside), np.unique(model.ends[inside[model.ends[:, 0]], 1])
    delta = float(model.rates[neighbours].sum() - model.rates[members].sum())
    return DemandSet(tuple(members.tolist()), tuple(neighbours.tolist()), delta)


def _ranked(model: Model, sets: Iterable[DemandSet]) -> list[DemandSet]:
    """The sets that leave some supply out, by δ. Ties go to the smaller set, then to class order."""
    proper = {found for found in sets if found.demand and len(found.supply) < len(model.supply)}
    return sorted(proper, key=lambda found: (round(found.delta, 12), len(found.demand), found.demand))


class _CutNetwork:
    def __init__(self, model: Model) -> None:
        self.model = model
        split, size = len(model.demand), len(model.classes)
        self.source, self.sink = size, size + 1
        self.tails = np.r_[np.full(split, self.source), np.arange(split, size), model.ends[:, 0]]
        self.heads = np.r_[np.arange(split), np.full(size - split, self.sink), model.ends[:, 1]]
        # Rounding against larger sets keeps an exact tie with the smallest of them.
        scaled = model.rates * _UNIT
        inner = np.full(len(model.ends), _UNCUTTABLE)
        self.capacities = np.r_[np.floor(scaled[:split]), np.ceil(scaled[split:]), inner].astype(np.int32)

    def least(self, member: int, excluded: list[int], spared: int | None = None) -> DemandSet:
        """The smallest D of least δ that holds `member`, none of `excluded`, and no neighbour of `spared`."""
        capacities = self.capacities.copy()
        capacities[excluded] = 0
        capacities[[member] if spared is None else [member, spared]] = _UNCUTTABLE
        arcs = self.tails.astype(np.int32), self.heads.astype(np.int32)
        network = csr_array((capacities, arcs), shape=(self.sink + 1,) * 2)
        residual = (network - maximum_flow(network, self.source, self.sink).flow) > 0
        reached: Array = breadth_first_order(residual, self.source, return_predecessors=False)
        return demand_set(self.model, reached[reached < len(self.model.demand)])


def smallest_cuts(model: Model) -> list[DemandSet]:
    """The sets that minimum cuts find, tightest first. The first is the bottleneck.

    Take the demand classes by falling rate. One cut for each supply class left out settles all sets
    that hold the first class, which is then excluded. A set whose S(D) is all of supply has δ at least
    the excluded rate. Once that exceeds the best δ, one cut for each remaining class settles the rest.
    """
    network, split = _CutNetwork(model), len(model.demand)
    found: list[DemandSet] = []
    excluded: list[int] = []
    for member in np.argsort(-model.rates[:split], kind="stable").tolist():
        if found and min(each.delta for each in found) < model.rates[excluded].sum() - 1e-6:
            cuts = [network.least(member, excluded)]
        else:
            strangers = set(range(split, len(model.classes))) - set(demand_set(model, [member]).supply)
            cuts = [network.least(member, excluded, spared) for spared in strangers]
        found += _ranked(model, cuts)
        excluded.append(member)
    return _ranked(model, found)


def examined_sets(model: Model) -> list[DemandSet]:
    """All sets that leave some supply out, tightest first. In a large model, those that cuts found."""
    split = len(model.demand)
    if split > LISTED_CLASSES:
        return model._cuts
    subsets = (subset for size in range(1, split) for subset in combinations(range(split), size))
    return _ranked(model, (demand_set(model, subset) for subset in subsets))


def check_ncond(model: Model) -> None:
    if model._cuts and (worst := model._cuts[0]).delta <= 1e-12:
        demand, supply = (braces(model.classes[i] for i in side) for side in (worst.demand, worst.supply))
        need, offer = (model.rates[list(side)].sum() for side in (worst.demand, worst.supply))
        raise ModelError(
            f"NCond fails, so no policy is stable. It is worst for demand {demand}, which arrives at rate "
            f"{need:.4g} while its supply {supply} arrives at rate {offer:.4g}: short by "
            f"{max(0.0, round(need - offer, 12)):.3g}. Raise that supply, lower that demand, or add an edge."
        )
