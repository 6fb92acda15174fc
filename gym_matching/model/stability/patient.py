"""Stability in a two-sided market.

A class is called patient if it never abandons. Some policy is stable if every set of patient classes on one side
arrives more slowly than its neighbours.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from gym_matching.errors import ModelError
from gym_matching.model.graph import Graph
from gym_matching.support import Array
from gym_matching.support.text import braces

_UNIT = 2**29  # SciPy's flows are 32-bit integers.
_FORCED = 20  # This many of the commonest classes are each forced into a cut, to find the margin as well as its sign.
_RARE = 1e-6  # A class with less than this share of a total rate is blurred by rounding the rates to integers.
_ROUNDING = 1e-12  # Two rates this close, in relative terms, count as equal.


def _tightest(own: Array, other: Array, rates: Array, members: Array, total: float, forced: int | None) -> Array:
    """The largest set of `members` whose neighbours have the least rate to spare, to a small share of `total`."""
    size = len(rates)
    scaled = np.minimum(rates, 2 * total) / total * _UNIT
    neighbours = np.unique(other)
    tails = np.r_[np.full(len(members), size), neighbours, own]
    heads = np.r_[members, np.full(len(neighbours), size + 1), other]
    offers = np.where(members == forced, 2 * _UNIT, np.ceil(scaled[members]) + 1)
    capacities = np.r_[offers, np.floor(scaled[neighbours]), np.full(len(own), 2 * _UNIT)].astype(np.int32)
    network = csr_array((capacities, (tails.astype(np.int32), heads.astype(np.int32))), shape=(size + 2,) * 2)
    residual = (network - maximum_flow(network, size, size + 1).flow) > 0
    return np.intersect1d(breadth_first_order(residual, size, return_predecessors=False), members)


def _tight_sets(own: Array, other: Array, rates: Array, members: Array) -> Iterator[Array]:
    """Candidates for the tightest set of `members`. The rare ones are searched again, on a scale of their own."""
    total = rates.sum()
    while len(members):
        commonest = members[np.argsort(-rates[members])][:_FORCED]
        for forced in [None, *commonest]:
            yield _tightest(own, other, rates, members, total, forced)
        members = members[rates[members] < _RARE * total]
        total = rates[members].sum()


def least_margin(graph: Graph, rates: Array, patient: Array) -> float:
    """The least spare rate that was found. Raises if a set has none."""
    margin = math.inf
    is_demand = np.arange(len(rates)) < len(graph.demand)
    for side, (own, other) in (("demand", graph.ends.T), ("supply", graph.ends.T[::-1])):
        members = np.flatnonzero(patient & (rates > 0) & (is_demand == (side == "demand")))
        for found in _tight_sets(own, other, rates, members):
            if len(found) == 0:
                continue
            neighbours = np.unique(other[np.isin(own, found)])
            need = rates[found].sum()
            offer = rates[neighbours].sum()
            if offer <= need * (1 + _ROUNDING):
                waiting = braces(graph.classes[i] for i in found)
                serving = braces(graph.classes[i] for i in neighbours)
                raise ModelError(
                    f"No policy is stable: the {side} {waiting} never leaves and arrives at rate {need:g}, while what "
                    f"can match it, {serving}, arrives at rate {offer:g}. Give it a patience, change a rate, or add "
                    "an edge."
                )
            margin = min(margin, float(offer - need))
    return margin
