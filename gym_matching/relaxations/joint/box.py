"""A finite box of workloads, in which each outermost cell stands for everything beyond it.

A move from such a cell towards the inside may or may not leave it, depending on how far out the true workload is.
Letting the controller choose can only lower the cost, so whatever is proved on the box holds without it.
"""

import itertools
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gym_matching.model import Model
from gym_matching.support import Array
from gym_matching.support.jit import jit

_ROUNDING = 1e-14  # Far more than the relative error of a sum of a few terms.
_LARGEST_MULTIPLE = 24  # Of a wall's least slope, in the search for whole numbers. Missing one only loosens a bound.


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
        split = len(model.demand)
        self.forms = forms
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
    forms = []
    split = len(model.demand)
    for count, xi in enumerate(xis):
        options = xi + np.array(list(itertools.product((0, -1, 1), repeat=count)), dtype=np.int64) @ xis[:count]
        demand = options[:, :split]
        supply = options[:, split:]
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
                        costs[cell + steps.offsets[k]] = costs[cell] + prices[move]
                        changed = True


def _hull_normals(points: Array) -> Array:
    """The outward normals of the hull of these points and the origin. With tiny costs they may be far off, or none."""
    from scipy.spatial import ConvexHull, QhullError  # Slow to import.

    if points.shape[1] > 1:
        with suppress(QhullError):
            hull = ConvexHull(np.vstack([points, np.zeros(points.shape[1])]))
            return np.unique(hull.equations[:, :-1].round(12), axis=0)
    return points[:0]


def _price_per_height(moves: Moves, normal: Array) -> float:
    """No pair climbs along `normal` more cheaply than this, so no queue does. It holds for any direction at all."""
    climbs = moves.pairs @ normal + _ROUNDING * (abs(moves.pairs) @ abs(normal))
    rising = climbs > 0
    return float((moves.prices[rising] / climbs[rising]).min()) * (1 - 1e-9) if rising.any() else 0.0


def _wall(moves: Moves, normal: Array) -> Array | None:
    """Whole numbers in about this direction, along which no pair climbs. No queue lies beyond such a wall."""
    slopes = normal / abs(normal[abs(normal) > 1e-6]).min()
    for multiple in range(1, _LARGEST_MULTIPLE + 1):
        whole = np.round(multiple * slopes)
        if np.allclose(whole, multiple * slopes, rtol=0, atol=1e-6):
            return whole if (moves.pairs @ whole <= 0).all() else None
    return None


class Box:
    """The cells from `low` to `high` in each coordinate, numbered with the last coordinate running fastest."""

    def __init__(self, low: Array, high: Array) -> None:
        self.low = np.minimum(low, -1).astype(np.int64)
        self.high = np.maximum(high, 1).astype(np.int64)
        self.shape = tuple((self.high - self.low + 1).tolist())
        self.size = int(np.prod(self.shape))
        self.strides = np.cumprod([1, *self.shape[::-1]])[:-1][::-1]
        self.origin = int(-self.low @ self.strides)

    def along_each_axis(self, parts: list[Array]) -> Array:
        """The sum of one term for each coordinate, in every cell."""
        return np.asarray(sum(np.ix_(*parts), start=np.zeros((), parts[0].dtype))).ravel()

    def steps(self, moves: Array) -> Steps:
        sides = [np.r_[0, np.ones(length - 2), 2].astype(np.uint16) for length in self.shape]
        kinds = self.along_each_axis([side * np.uint16(3**axis) for axis, side in enumerate(sides[::-1])][::-1])
        places = np.array(list(itertools.product((-1, 0, 1), repeat=len(sides))))[:, None, None]
        stays = np.array(list(itertools.product((False, True), repeat=len(sides))))
        inward = places * moves[:, None] < 0
        outward = places * moves[:, None] > 0
        allowed = (inward | ~stays).all(axis=3)  # As (kinds, moves, choices of the coordinates that stay).
        offsets = ((moves[:, None] * ~(outward | stays)) @ self.strides)[allowed]
        ends = allowed.sum(axis=2).cumsum().reshape(len(places), -1)
        return Steps(kinds, np.column_stack([np.r_[0, ends[:-1, -1]], ends]), offsets)

    def least_costs(self, moves: Moves, steps: Steps) -> Array:
        """At most c̄ of anything that each cell stands for, and infinite where no queue leads.

        A queue is a sum of pairs, so its cost is the length of a path from the origin. Every such path shows in the
        box, whose shortest paths are therefore no longer. They can be shorter, by slipping along a face. The linear
        program for c̄ has no such fault: each facet of the hull of the pairs, scaled to cost 1, is a lower bound too.
        The hull only suggests directions. What each proves is worked out from the pairs themselves.
        """
        costs = np.full(self.size, np.inf)
        costs[self.origin] = 0
        _shortest_paths(costs, steps, moves.prices)
        for normal in _hull_normals(moves.pairs * (moves.prices.min() / moves.prices[:, None])):
            np.maximum(costs, self._least_heights(normal) * _price_per_height(moves, normal), out=costs)
        for normal in _hull_normals(moves.pairs.astype(float)):
            if (wall := _wall(moves, normal)) is not None:
                costs[self._least_heights(wall) > 0] = np.inf
        return costs

    def _least_heights(self, normal: Array) -> Array:
        """At most normal·w, for every w that each cell stands for, and at least 0."""
        parts = []
        for slope, low, high in zip(normal, self.low, self.high, strict=True):
            part = slope * np.arange(low, high + 1.0)
            part -= _ROUNDING * abs(part)
            if slope:  # Beyond a face, a falling bound says nothing.
                part[0 if slope > 0 else -1] = -np.inf
            parts.append(part)
        return self.along_each_axis(parts).clip(min=0)
