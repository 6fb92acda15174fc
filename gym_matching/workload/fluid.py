"""The fluid relaxation of a market: a linear program in the mean flows.

Whatever a policy does, each class's arrivals are matched or lost: Σ fₑ + uᵢ = λᵢ over its edges. An item leaves at
rate γᵢ, so losing uᵢ per unit of time takes a mean queue of uᵢ/γᵢ. The least Σ (cᵢ/γᵢ + ℓᵢ) uᵢ − Σ rₑfₑ is thus a
lower bound. A class that never leaves has uᵢ = 0.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, eye_array, hstack

from gym_matching.errors import ModelError
from gym_matching.model import Market
from gym_matching.support import Array

_SCALE = 1e3  # Keeps rare classes and small prices clear of the solver's absolute tolerances.


class Fluid(NamedTuple):
    cost: float
    flows: Array  # By edge. What is only the solver's rounding is 0.


@lru_cache(maxsize=4)
def fluid_optimum(market: Market) -> Fluid:
    from scipy.optimize import linprog  # Slow to import.

    edges, leaves = len(market.edges), np.isfinite(market.patience)
    incidence = coo_array((np.ones(2 * edges), (market.ends.ravel(), np.arange(2 * edges) // 2)), (len(leaves), edges))
    prices = np.r_[-market.rewards, market.costs * np.where(leaves, market.patience, 0) + market.losses]
    limits = np.column_stack([np.zeros(len(prices)), np.where(np.r_[np.ones(edges), leaves], np.inf, 0)])
    unit, worth = market.rates.max() / _SCALE, abs(prices).max() / _SCALE or 1.0
    result = linprog(
        prices / worth, A_eq=hstack([incidence, eye_array(len(leaves))]), b_eq=market.rates / unit, bounds=limits
    )
    if not result.success:
        raise ModelError(f"The linear program of {market.name} was not solved: {result.message} Round its figures.")
    # The solver's tolerances can leave its cost above the least. Any shadow prices give a bound that cannot be.
    shadow = result.eqlin.marginals * worth
    reduced = prices - np.r_[shadow[market.ends].sum(axis=1), shadow]
    most = np.r_[market.rates[market.ends].min(axis=1), market.rates * leaves]
    cost = shadow @ market.rates + reduced.clip(max=0) @ most
    return Fluid(float(min(cost, prices @ result.x * unit)), result.x[:edges] * (result.x[:edges] > 1e-9) * unit)


class ExpectedCost:
    """A step's cost in a market with the luck taken out: its mean, given the queues that the decision leaves.

    An item waits 1/(Λ + γ) on average before it leaves or another arrives, and leaves first with chance γ/(Λ + γ).
    """

    def __init__(self, market: Market) -> None:
        law, self._split = market.dynamics, len(market.demand)
        waiting = (market.costs + market.losses * law.leaving) / (market.rates.sum() + law.leaving)
        self._prices, self._rewards = (
            np.where(law.lasting, waiting, market.losses),
            np.zeros((self._split, len(market.supply))),
        )
        self._rewards[market.ends[:, 0], market.ends[:, 1] - self._split] = market.rewards

    def __call__(self, before: Array, after: Array, closed: Array | bool = True) -> Array:
        demand, supply = np.split(before - after, [self._split], axis=-1)
        return np.asarray(after @ self._prices - ((demand @ self._rewards) * supply).sum(axis=-1))
