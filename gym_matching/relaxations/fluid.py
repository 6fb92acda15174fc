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
from gym_matching.relaxations.linear_program import LinearOptimum, LinearProgram, LinearProgramError
from gym_matching.relaxations.wanted_edges import wanted_edges
from gym_matching.support import Array

_RESOLUTION = 1e-9  # A reduced cost below this share of the least price counts as 0.
_LEAST_FLOW = 1e-13  # A flow below this share of the rate of its rarest class is rounding error.
_SAME_FLOW = 1e-6  # Two flows that differ by less than this share of that rate count as the same.
_PIECES = 64  # The linear pieces for each class whose patience has a shape below 1.


class Fluid(NamedTuple):
    """The solution of the fluid relaxation."""

    cost: float
    flows: Array  # By edge. A flow that is only the solver's rounding error is 0.
    shadow: Array  # By class, the shadow price: what one more arrival would take off the cost.
    unique: Callable[[], bool]  # Whether no other flow is as good. A call solves two more programs.
    note: str = ""  # Why `cost`, which is always a lower bound, may be below the relaxation's optimum.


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


def _program(market: Market, losses: _LossVariables) -> LinearProgram:
    """The variables are the flows on the edges, and then the rates of loss."""
    loss_count = len(losses.classes)
    loss_matrix = coo_array((np.ones(loss_count), (losses.classes, np.arange(loss_count))))
    limits = np.r_[np.full(len(market.edges), np.inf), losses.limits]
    return LinearProgram(
        costs=np.where(limits > 0, np.r_[-market.rewards, losses.prices], 0),
        matrix=coo_array(hstack([market.graph.incidence.T, loss_matrix])),
        totals=market.rates,
        limits=limits,
    )


def _solve(market: Market, program: LinearProgram, resolution: float) -> LinearOptimum:
    """First try without the forbidden edges, whose costs could otherwise show up in the shadow prices."""
    forbidden = np.flatnonzero(~wanted_edges(market) & (market.rewards < 0))
    if len(forbidden):
        allowed = program._replace(costs=program.costs.copy(), limits=program.limits.copy())
        allowed.costs[forbidden] = 0
        allowed.limits[forbidden] = 0
        optimum = allowed.solve(resolution)
        reduced_costs = program.reduced_costs(optimum.duals).astype(float)
        if (reduced_costs[forbidden] >= 0).all():
            return optimum._replace(reduced_costs=reduced_costs)
    return program.solve(resolution)


@lru_cache(maxsize=4)
def fluid_optimum(market: Market) -> Fluid:
    """Solve the fluid relaxation."""
    edges = len(market.edges)
    losses = _loss_variables(market)
    program = _program(market, losses)
    prices = abs(program.costs[: edges + len(market.classes)])
    resolution = _RESOLUTION * prices[prices > 0].min() if prices.any() else 0.0
    try:
        optimum = _solve(market, program, resolution)
    except LinearProgramError as error:
        raise ModelError(
            f"The linear program of {market.name} was not solved: {error} Round its rates, costs and rewards."
        ) from None
    largest_flows = market.rates[market.ends].min(axis=1)
    largest_values = np.r_[largest_flows, np.minimum(losses.limits, market.rates[losses.classes])]
    flows = optimum.values[:edges]

    def unique() -> bool:
        """Move both ways in a random direction, among the solutions that fix each variable with a reduced cost."""
        is_fixed = abs(optimum.reduced_costs) > resolution
        # A variable that is fixed at its upper limit keeps it through a cost that no direction can outweigh.
        at_limit = is_fixed & (optimum.values > 0)
        limits = np.where(is_fixed, optimum.values, program.limits)
        direction = np.r_[np.random.default_rng(0).normal(size=edges), np.zeros(len(losses.classes))]
        for sign in (1, -1):
            costs = np.where(at_limit, -abs(direction).sum() / _SAME_FLOW, sign * direction)
            try:
                end = program._replace(costs=costs, limits=limits).solve(_SAME_FLOW)
            except LinearProgramError:
                return False
            if (abs(end.values[:edges] - flows) > _SAME_FLOW * largest_flows).any():
                return False
        return True

    fluid = Fluid(
        cost=min(program.lower_bound(optimum.duals, largest_values), float(program.costs @ optimum.values)),
        flows=np.where(flows > _LEAST_FLOW * largest_flows, flows, 0),
        shadow=0 - optimum.duals.astype(float),  # Unlike a plain minus, this never gives −0.
        unique=unique,
        note="" if optimum.is_optimal else "the linear program was not solved fully, so a higher bound may hold too",
    )
    # Every caller gets these same arrays from the cache.
    fluid.flows.flags.writeable = False
    fluid.shadow.flags.writeable = False
    return fluid
