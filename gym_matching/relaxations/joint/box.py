"""A finite box of workloads, in which each outermost cell stands for everything beyond it.

A move from such a cell towards the inside may or may not leave it, depending on where the true workload is.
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
_LARGEST_MULTIPLE = 24  # The search for an integer normal tries multiples up to this. Missing one only loosens a bound.
_LEAST_SHORTENING = 1e-12  # A path that is shorter by a smaller share is rounding error, and could loop.
_SAFETY = 1e-9  # The share taken off a cost that is a quotient, so that rounding cannot overstate it.
_NEGLIGIBLE_SLOPE = 1e-6  # A smaller entry of a normal that Qhull gives is taken as 0.


class Steps(NamedTuple):
    """Where moves can lead. Those of move m from a cell of kind k are `offsets[starts[k, m] : starts[k, m + 1]]`."""

    kinds: Array  # Of each cell: in each coordinate, whether it is lowest, inside or highest.
    starts: Array
    offsets: Array  # What each step adds to the number of the cell.


class Moves:
    """What arrivals and matches do to the coordinates `forms @ q`. No pair moves a coordinate by more than 1.

    Attributes:
        pairs: The distinct moves that a (demand, supply) pair can make.
        prices: The cost of the cheapest pair that makes each of those moves.
        chances: The probability that the arrival makes each of them.
        idleness: The distinct moves of a match, other than none.
    """

    def __init__(self, model: Model, forms: Array) -> None:
        split = len(model.demand)
        self.forms = forms
        # Classes with the same effect are merged first, so that a large model does not list every pair's move.
        demand_moves, of_demand = np.unique(forms.T[:split], axis=0, return_inverse=True)
        supply_moves, of_supply = np.unique(forms.T[split:], axis=0, return_inverse=True)
        sums = (demand_moves[:, None] + supply_moves).reshape(-1, len(forms))
        self.pairs, of_sum = np.unique(sums, axis=0, return_inverse=True)
        # The number of the move of each (demand, supply) pair.
        move = of_sum.reshape(len(demand_moves), -1)[of_demand.reshape(-1, 1), of_supply.ravel()].ravel()
        self.chances = np.bincount(move, model.joint.ravel())
        self.prices = np.full(len(self.pairs), np.inf)
        np.minimum.at(self.prices, move, np.add.outer(model.costs[:split], model.costs[split:]).ravel())
        matches = np.unique(-forms.T[model.ends].sum(axis=1), axis=0)
        self.idleness = matches[matches.any(axis=1)]


def coordinates(model: Model, xis: Array) -> Array:
    """Linear forms with the same information as these workloads, but with less variance.

    Each workload has earlier ones added or subtracted, to minimise the mean square of its move. The workloads of nested
    sets move together, so their difference needs a far shorter axis than either.
    """
    forms = []
    split = len(model.demand)
    for count, xi in enumerate(xis):
        signs = np.array(list(itertools.product((0, -1, 1), repeat=count)), dtype=np.int64)
        options = xi + signs @ xis[:count]
        demand = options[:, :split]
        supply = options[:, split:]
        unit_moves = (demand.max(axis=1) + supply.max(axis=1) <= 1) & (demand.min(axis=1) + supply.min(axis=1) >= -1)
        mean_squares = options**2 @ model.rates + 2 * ((demand @ model.joint) * supply).sum(axis=1)
        forms.append(options[np.where(unit_moves, mean_squares.round(12), np.inf).argmin()])
    return np.array(forms)


@jit
def _shortest_paths(costs: Array, steps: Steps, prices: Array) -> None:
    """The Bellman-Ford method, in place. Each pass goes through the cells forward and then backward."""
    changed = True
    while changed:
        changed = False
        for turn in range(2 * len(costs)):
            cell = turn if turn < len(costs) else 2 * len(costs) - 1 - turn
            if costs[cell] == np.inf:
                continue
            kind = steps.kinds[cell]
            for move in range(len(prices)):
                for k in range(steps.starts[kind, move], steps.starts[kind, move + 1]):
                    target = cell + steps.offsets[k]
                    if costs[cell] + prices[move] < costs[target] * (1 - _LEAST_SHORTENING):
                        costs[target] = costs[cell] + prices[move]
                        changed = True


def _hull_normals(points: Array) -> Array:
    """The outward normals of the hull of these points and the origin. With tiny costs they may be wrong or missing."""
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
    if not rising.any():
        return 0.0
    return float((moves.prices[rising] / climbs[rising]).min()) * (1 - _SAFETY)


def _wall(moves: Moves, normal: Array) -> Array | None:
    """An integer vector in about this direction, along which no pair climbs. No queue has a positive height on it."""
    slopes = normal / abs(normal[abs(normal) > _NEGLIGIBLE_SLOPE]).min()
    for multiple in range(1, _LARGEST_MULTIPLE + 1):
        whole = np.round(multiple * slopes)
        if np.allclose(whole, multiple * slopes, rtol=0, atol=_NEGLIGIBLE_SLOPE):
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
        """Where these moves can lead from each cell."""
        axes = len(self.shape)
        # A cell's kind is a number in base 3. Each axis gives a digit: 0 on its low face, 1 inside, 2 on its high face.
        digits = []
        for axis, length in enumerate(self.shape):
            digit = np.r_[0, np.ones(length - 2), 2].astype(np.uint16)
            digits.append(digit * np.uint16(3 ** (axes - 1 - axis)))
        kinds = self.along_each_axis(digits)

        # The arrays below are (kinds, moves, choices of the coordinates that stay, axes).
        faces = np.array(list(itertools.product((-1, 0, 1), repeat=axes)))[:, None, None]
        stays = np.array(list(itertools.product((False, True), repeat=axes)))
        inward = faces * moves[:, None] < 0
        outward = faces * moves[:, None] > 0
        # A coordinate that moves outward from a face must stay. One that moves inward from a face may.
        allowed = (inward | ~stays).all(axis=3)
        offsets = (np.where(outward | stays, 0, moves[:, None]) @ self.strides)[allowed]
        ends = allowed.sum(axis=2).cumsum().reshape(len(faces), -1)
        starts = np.column_stack([np.r_[0, ends[:-1, -1]], ends])
        return Steps(kinds, starts, offsets)

    def least_costs(self, moves: Moves, steps: Steps) -> Array:
        """A lower bound on c̄ for all the workloads that each cell stands for. It is infinite if no queue has them.

        A queue is a sum of pairs, so its cost is the length of a path from the origin. Every such path has an image in
        the box, so the shortest paths in the box are a lower bound. They can be too short, by moving along a face. The
        linear program for c̄ gives further bounds without that fault: one for each facet of the convex hull of the
        pairs, scaled to cost 1. The hull only suggests directions. Each bound is computed from the pairs themselves.
        """
        costs = np.full(self.size, np.inf)
        costs[self.origin] = 0
        _shortest_paths(costs, steps, moves.prices)
        for normal in _hull_normals(moves.pairs * (moves.prices.min() / moves.prices[:, None])):
            np.maximum(costs, self._least_heights(normal) * _price_per_height(moves, normal), out=costs)
        for normal in _hull_normals(moves.pairs.astype(float)):
            wall = _wall(moves, normal)
            if wall is not None:
                costs[self._least_heights(wall) > 0] = np.inf
        return costs

    def _least_heights(self, normal: Array) -> Array:
        """A lower bound on max(normal·w, 0) over the workloads w that each cell stands for."""
        parts = []
        for slope, low, high in zip(normal, self.low, self.high, strict=True):
            part = slope * np.arange(low, high + 1.0)
            part -= _ROUNDING * abs(part)
            # A face stands for everything beyond it, where the height falls without limit on one side.
            if slope > 0:
                part[0] = -np.inf
            elif slope < 0:
                part[-1] = -np.inf
            parts.append(part)
        return self.along_each_axis(parts).clip(min=0)
