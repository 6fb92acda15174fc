"""The fluid relaxation of a market: a linear program in the mean flows.

Under any policy, each class's arrivals are either matched or lost: Σ fₑ + uᵢ = λᵢ over its edges. An item abandons at
rate γᵢ, so losing uᵢ per unit of time takes a mean queue of uᵢ/γᵢ. The least Σ (cᵢ/γᵢ + ℓᵢ) uᵢ − Σ rₑfₑ is thus a
lower bound. A class that never abandons has uᵢ = 0.

Only means enter, so the bound also holds when the rates follow a cycle. It holds for Weibull patience with a shape
above 1, where an item that has waited is more likely to abandon: no policy sees a deadline, so each loss takes at least
the mean patience in waiting. With a shape below 1, the first losses take less. The least waiting is then convex in uᵢ,
and the program uses a piecewise linear function below it.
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
_ROUNDING = 1e-6  # On that scale, a smaller reduced cost or difference between flows is rounding error.
_LEAST_FLOW = 1e-9  # On that scale, a smaller flow is rounding error.
_PIECES = 64  # The linear pieces for each class whose patience has a shape below 1.


class Fluid(NamedTuple):
    """The solution of the fluid relaxation."""

    cost: float
    flows: Array  # By edge. A flow that is only the solver's rounding error is 0.
    shadow: Array  # By class, the shadow price: what one more arrival would take off the cost.
    unique: Callable[[], bool]  # Whether no other flow is as good. A call solves two more programs.


class _LossVariables(NamedTuple):
    """The variables for the rates of loss, each with its class, its cost per item and its upper limit."""

    classes: Array
    prices: Array
    limits: Array


def _loss_variables(market: Market) -> _LossVariables:
    """One variable for each class, and then the cheaper pieces of each class whose shape is below 1."""
    distribution = market.patience_distribution
    abandons = np.isfinite(market.patience)
    waits = np.where(abandons, market.patience, 0)
    unlimited = _LossVariables(
        classes=np.arange(len(abandons)),
        prices=market.costs * waits + market.losses,
        limits=np.where(abandons, np.inf, 0),
    )
    blocks = [unlimited]
    shares = np.arange(_PIECES) / _PIECES
    for kind in np.flatnonzero(distribution.powers > 1).tolist():
        # Each piece gets the slope of the one before, which keeps it below the convex curve.
        slopes = np.r_[0, np.diff(distribution.least_wait(kind, shares)) * _PIECES]
        prices = market.costs[kind] * slopes + market.losses[kind]
        unlimited.prices[kind] = prices[-1]
        blocks.append(_LossVariables(np.full(_PIECES, kind), prices, np.full(_PIECES, market.rates[kind] / _PIECES)))
    return _LossVariables(
        classes=np.concatenate([block.classes for block in blocks]),
        prices=np.concatenate([block.prices for block in blocks]),
        limits=np.concatenate([block.limits for block in blocks]),
    )


@lru_cache(maxsize=4)
def fluid_optimum(market: Market) -> Fluid:
    """Solve the fluid relaxation. Its variables are the flows on the edges, and then the rates of loss."""
    from scipy.optimize import linprog  # Slow to import.

    edges = len(market.edges)
    losses = _loss_variables(market)
    loss_count = len(losses.classes)
    loss_matrix = coo_array((np.ones(loss_count), (losses.classes, np.arange(loss_count))))
    matrix = hstack([market.graph.incidence.T, loss_matrix])
    prices = np.r_[-market.rewards, losses.prices]

    rate_unit = market.rates.max() / _SCALE
    price_unit = abs(prices).max() / _SCALE if prices.any() else 1.0
    rates = market.rates / rate_unit
    upper_limits = np.r_[np.full(edges, np.inf), losses.limits / rate_unit]
    limits = np.column_stack([np.zeros(len(prices)), upper_limits])
    result = linprog(prices / price_unit, A_eq=matrix, b_eq=rates, bounds=limits)
    if not result.success:
        raise ModelError(
            f"The linear program of {market.name} was not solved: {result.message} Round its rates, costs and rewards."
        )
    flows = result.x[:edges]

    # The solver's tolerances can leave its cost above the minimum. By weak duality, any shadow prices give a cost that
    # is not.
    shadow = result.eqlin.marginals * price_unit
    reduced_costs = prices - matrix.T @ shadow
    largest = np.r_[market.rates[market.ends].min(axis=1), np.minimum(losses.limits, market.rates[losses.classes])]
    dual_cost = shadow @ market.rates + reduced_costs.clip(max=0) @ largest
    primal_cost = prices @ result.x * rate_unit

    def unique() -> bool:
        """Move both ways in a random direction, among the solutions that fix each variable with a reduced cost."""
        optimal_face = np.where(abs(reduced_costs[:, None]) > _ROUNDING * price_unit, result.x[:, None], limits)
        direction = np.r_[np.random.default_rng(0).normal(size=edges), np.zeros(loss_count)]
        ends = [linprog(sign * direction, A_eq=matrix, b_eq=rates, bounds=optimal_face) for sign in (1, -1)]
        return all(end.success and np.allclose(end.x[:edges], flows, _ROUNDING, _ROUNDING) for end in ends)

    return Fluid(
        cost=float(min(dual_cost, primal_cost)),
        flows=flows * (flows > _LEAST_FLOW) * rate_unit,
        shadow=0 - shadow,  # Unlike −shadow, this never gives −0.
        unique=unique,
    )
