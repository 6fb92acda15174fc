"""The fluid relaxation of a market: a linear program in the mean flows.

Whatever a policy does, each class's arrivals are matched or lost: Σ fₑ + uᵢ = λᵢ over its edges. An item leaves at
rate γᵢ, so losing uᵢ per unit of time takes a mean queue of uᵢ/γᵢ. The least Σ (cᵢ/γᵢ + ℓᵢ) uᵢ − Σ rₑfₑ is thus a
lower bound. A class that never leaves has uᵢ = 0.

Only means enter, so the bound holds over a cycle too. It also holds for a shape above 1, where an item that has waited
is the likelier to leave: no policy sees a deadline, so each loss takes at least the mean patience in waiting. With a
shape below 1, the first losses take less. The least waiting is then convex in uᵢ, and lines below it stand in.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, hstack

from gym_matching.errors import ModelError
from gym_matching.model import Market
from gym_matching.support import Array

_SCALE = 1e3  # Keeps rare classes and small prices clear of the solver's absolute tolerances.
_LEVEL = 1e-6  # On that scale, what is less is rounding.
_PIECES = 64


class Fluid(NamedTuple):
    cost: float
    flows: Array  # By edge. What is only the solver's rounding is 0.
    shadow: Array  # By class: what one more arrival would take off the cost.
    unique: Callable[[], bool]  # Whether no other flow is as good. It takes two more programs.


class _Losses(NamedTuple):
    """The ways in which items can be lost, each with its price and the most that can go that way."""

    classes: Array
    prices: Array
    most: Array


def _losses(market: Market) -> _Losses:
    """One way for each class, and then the cheaper pieces of any whose shape is below 1."""
    law = market.patience_distribution
    leaves = np.isfinite(market.patience)
    waits = np.where(leaves, market.patience, 0)
    ways = [_Losses(np.arange(len(leaves)), market.costs * waits + market.losses, np.where(leaves, np.inf, 0))]
    shares = np.arange(_PIECES) / _PIECES
    for kind in np.flatnonzero(law.powers > 1).tolist():
        slopes = np.r_[0, np.diff(law.least_wait(kind, shares)) * _PIECES]  # Each piece gets that of the one before.
        prices = market.costs[kind] * slopes + market.losses[kind]
        ways[0].prices[kind] = prices[-1]
        ways.append(_Losses(np.full(_PIECES, kind), prices, np.full(_PIECES, market.rates[kind] / _PIECES)))
    return _Losses(*map(np.concatenate, zip(*ways, strict=True)))


@lru_cache(maxsize=4)
def fluid_optimum(market: Market) -> Fluid:
    from scipy.optimize import linprog  # Slow to import.

    edges = len(market.edges)
    losses = _losses(market)
    ways = np.arange(len(losses.classes))
    lost = coo_array((np.ones(len(ways)), (losses.classes, ways)))
    uses = hstack([market.graph.incidence.T, lost])
    prices = np.r_[-market.rewards, losses.prices]
    unit = market.rates.max() / _SCALE
    worth = abs(prices).max() / _SCALE or 1.0
    limits = np.column_stack([np.zeros(len(prices)), np.r_[np.full(edges, np.inf), losses.most / unit]])
    result = linprog(prices / worth, A_eq=uses, b_eq=market.rates / unit, bounds=limits)
    if not result.success:
        raise ModelError(f"The linear program of {market.name} was not solved: {result.message} Round its figures.")
    # The solver's tolerances can leave its cost above the least. Any shadow prices give a bound that cannot be.
    shadow = result.eqlin.marginals * worth
    reduced = prices - uses.T @ shadow
    most = np.r_[market.rates[market.ends].min(axis=1), np.minimum(losses.most, market.rates[losses.classes])]
    cost = min(shadow @ market.rates + reduced.clip(max=0) @ most, prices @ result.x * unit)

    def unique() -> bool:
        """The optimal flows are those that leave every variable with a reduced price where it is."""
        face = np.where(abs(reduced[:, None]) > _LEVEL * worth, result.x[:, None], limits)
        direction = np.r_[np.random.default_rng(0).normal(size=edges), np.zeros(len(ways))]
        ends = [linprog(sign * direction, A_eq=uses, b_eq=market.rates / unit, bounds=face) for sign in (1, -1)]
        return all(end.success and np.allclose(end.x[:edges], result.x[:edges], _LEVEL, _LEVEL) for end in ends)

    return Fluid(float(cost), result.x[:edges] * (result.x[:edges] > 1e-9) * unit, 0 - shadow, unique)
