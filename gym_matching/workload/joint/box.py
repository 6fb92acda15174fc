"""A finite box of workloads, in which each outermost cell stands for everything beyond it.

A move from such a cell towards the inside may or may not leave it, depending on how far out the true workload is.
Letting the controller choose can only lower the cost, so whatever is proved on the box holds without it.
"""

import itertools
from typing import NamedTuple

import numpy as np

from gym_matching.model import Model
from gym_matching.support import Array
from gym_matching.support.jit import jit

_FLAT = 1e-9  # A facet of the hull that is this near the origin passes through it.


class Steps(NamedTuple):
    """Where moves can lead. Those of move m from a cell of kind k are `offsets[starts[k, m] : starts[k, m + 1]]`."""

    kinds: Array  # Of each cell: in each coordinate, whether it is lowest, inside or highest.
    starts: Array
    offsets: Array


class Moves:
    """What arrivals and matches do to the coordinates `forms @ q`. No pair moves a coordinate by more than 1.

    Attributes:
        pairs, prices, chances: The distinct moves of a (demand, supply) pair, the cost of the cheapest pair
            that makes each, and the probability that the arrival does.
        idleness: The distinct moves of a match, other than none.
    """

    def __init__(self, model: Model, forms: Array) -> None:
        split, self.forms = len(model.demand), forms
        (demand, by_demand), (supply, by_supply) = (
            np.unique(side, axis=0, return_inverse=True) for side in np.split(forms.T, [split])
        )
        self.pairs, groups = np.unique((demand[:, None] + supply).reshape(-1, len(forms)), axis=0, return_inverse=True)
        move = groups.reshape(len(demand), -1)[by_demand.reshape(-1, 1), by_supply.ravel()].ravel()
        self.chances = np.bincount(move, model.joint.ravel())
        self.prices = np.full(len(self.pairs), np.inf)
        np.minimum.at(self.prices, move, np.add.outer(model.costs[:split], model.costs[split:]).ravel())
        matches = np.unique(-forms.T[model.ends].sum(axis=1), axis=0)
        self.idleness = matches[matches.any(axis=1)]


def coordinates(model: Model, xis: Array) -> Array:
    """Forms with the same information as these workloads, each made as steady as earlier ones can make it.

    Nested workloads travel together, so their difference needs a far shorter axis than either.
    """
    forms, split = [], len(model.demand)
    for count, xi in enumerate(xis):
        options = xi + np.array(list(itertools.product((0, -1, 1), repeat=count)), dtype=np.int64) @ xis[:count]
        demand, supply = options[:, :split], options[:, split:]
        small = (demand.max(axis=1) + supply.max(axis=1) <= 1) & (demand.min(axis=1) + supply.min(axis=1) >= -1)
        squares = options**2 @ model.rates + 2 * ((demand @ model.joint) * supply).sum(axis=1)
        forms.append(options[np.where(small, squares.round(12), np.inf).argmin()])
    return np.array(forms)


@jit
def _shortest_paths(costs: Array, steps: Steps, prices: Array) -> None:
    changed = True
    while changed:
        changed = False
        for turn in range(2 * len(costs)):
            cell = turn if turn < len(costs) else 2 * len(costs) - 1 - turn
            for move in range(len(prices) if costs[cell] < np.inf else 0):
                for k in range(steps.starts[steps.kinds[cell], move], steps.starts[steps.kinds[cell], move + 1]):
                    if costs[cell] + prices[move] < costs[cell + steps.offsets[k]] * (1 - 1e-12):
                        costs[cell + steps.offsets[k]], changed = costs[cell] + prices[move], True


class Box:
    """The cells from `low` to `high` in each coordinate, numbered with the last coordinate running fastest."""

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = np.minimum(low, -1).astype(np.int64), np.maximum(high, 1).astype(np.int64)
        self.shape = tuple((self.high - self.low + 1).tolist())
        self.size, self.strides = int(np.prod(self.shape)), np.cumprod([1, *self.shape[::-1]])[:-1][::-1]
        self.origin = int(-self.low @ self.strides)

    def along_each_axis(self, parts: list[Array]) -> Array:
        """The sum of one term for each coordinate, in every cell."""
        return np.asarray(sum(np.ix_(*parts), start=np.zeros((), parts[0].dtype))).ravel()

    def steps(self, moves: Array) -> Steps:
        sides = [np.r_[0, np.ones(length - 2), 2].astype(np.uint16) for length in self.shape]
        kinds = self.along_each_axis([side * np.uint16(3**axis) for axis, side in enumerate(sides[::-1])][::-1])
        places = np.array(list(itertools.product((-1, 0, 1), repeat=len(sides))))[:, None, None]
        stays = np.array(list(itertools.product((False, True), repeat=len(sides))))
        inward, outward = places * moves[:, None] < 0, places * moves[:, None] > 0
        allowed = (inward | ~stays).all(axis=3)  # As (kinds, moves, choices of the coordinates that stay).
        offsets = ((moves[:, None] * ~(outward | stays)) @ self.strides)[allowed]
        ends = allowed.sum(axis=2).cumsum().reshape(len(places), -1)
        return Steps(kinds, np.column_stack([np.r_[0, ends[:-1, -1]], ends]), offsets)

    def least_costs(self, moves: Moves, steps: Steps) -> Array:
        """At most c̄ of anything that each cell stands for, and infinite where no queue leads.

        A queue is a sum of pairs, so its cost is the length of a path from the origin. Every such path shows in the
        box, whose shortest paths are therefore no longer. They can be shorter, by slipping along a face. The linear
        program for c̄ has no such fault: each facet of the hull of the pairs, scaled to cost 1, is a lower bound too.
        """
        from scipy.spatial import ConvexHull  # Slow to import.

        costs = np.full(self.size, np.inf)
        costs[self.origin] = 0
        _shortest_paths(costs, steps, moves.prices)
        unit = moves.prices.min()
        points = np.vstack([moves.pairs * (unit / moves.prices[:, None]), np.zeros(len(self.shape))])
        for *normal, offset in np.unique(ConvexHull(points).equations.round(12), axis=0) if len(self.shape) > 1 else ():
            parts = [
                slope * np.arange(low, high + 1.0) for slope, low, high in zip(normal, self.low, self.high, strict=True)
            ]
            for part, slope in zip(parts, normal, strict=True):  # Beyond a face, a falling bound says nothing.
                part[0 if slope > 0 else -1] -= np.inf if slope else 0
            height = self.along_each_axis(parts)
            floor = height * (unit / -offset * (1 - 1e-9)) if offset < -_FLAT else np.where(height > 1e-6, np.inf, 0)
            np.maximum(costs, floor, out=costs)
        return costs
