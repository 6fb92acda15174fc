"""Prices that copy the optimum's decisions, for a market with no sides that is small enough to solve.

Where some class of such a market never abandons, the value function is far from any sum of prices, and two simulations
that have diverged stay apart. So neither the fit nor the direct search gets close. The decisions can still be written
as prices, and a logistic regression on them finds those.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import log_softmax

from gym_matching.errors import PolicyError, TooManyStatesError
from gym_matching.exact.optimum import solve
from gym_matching.exact.regret import decisions_of
from gym_matching.exact.stationary import stationary_distribution
from gym_matching.model import Market
from gym_matching.policy import make_policy
from gym_matching.relaxations.prices import Prices
from gym_matching.support import Array

from .knots import Knots
from .rule import PricePolicy
from .scale import usual_worth

_MOST_STATES = 40_000
_TEMPERATURE = 0.02  # Of the softmax, in units of `usual_worth`.
_SMOOTHING = 1e-7  # A penalty on differences between knots. It only decides at queues that the optimum seldom sees.


def imitating_heights(market: Market) -> tuple[Knots, Array] | None:
    """Knots, and the prices at them that best predict the optimal decisions. None where this does not apply."""
    if market.graph.two_sided or not market.is_markov or np.isfinite(market.patience).all():
        return None
    try:
        # This raises unless `longest` is stable. Otherwise `solve` would start from bid-price, and recurse.
        stationary_distribution(market, make_policy("longest", market), _MOST_STATES)
        optimal = solve(market, max_states=_MOST_STATES, jobs=1).policy
        decisions = decisions_of(market, optimal, stationary_distribution(market, optimal))
    except (PolicyError, TooManyStatesError):
        return None
    graph = market.graph
    knots = Knots(decisions.states.max(axis=0))
    unit = _TEMPERATURE * usual_worth(market)
    masks = market.flat_actions.masks(decisions.states)
    actions = masks.shape[1]

    # The design matrix maps heights to the sum of prices of each action in each state.
    rows, edges, ends = np.nonzero(masks[:, 1:, None] & (graph.needs > 0))
    classes = graph.ends[edges, ends]
    cells = knots.starts[classes] + decisions.states[rows, classes] - graph.needs[edges, ends] + 1
    items = sparse.csr_array((np.ones(len(rows)), (rows * actions + edges + 1, cells)), (masks.size, knots.starts[-1]))
    design = items @ knots.to_prices
    rewards = np.where(masks, np.r_[0, market.rewards] / unit, -np.inf)
    chosen = graph.edges_of(decisions.matchings)[:, None] + 1 == np.arange(actions)
    weights = decisions.rates[:, None] / decisions.rates.sum()

    def loss_and_gradient(heights: Array) -> tuple[float, Array]:
        log_chances = log_softmax(rewards + (design @ heights).reshape(masks.shape), axis=1)
        steps = knots.differences @ heights
        errors = weights * (np.exp(log_chances) - chosen)
        loss = -weights[:, 0] @ log_chances[chosen] + _SMOOTHING * steps @ steps
        gradient = design.T @ errors.ravel() + 2 * _SMOOTHING * knots.differences.T @ steps
        return float(loss), gradient

    start = np.zeros(knots.size)
    found = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", tol=1e-12, options={"maxiter": 1_000})
    return knots, unit * found.x


def cheapest(market: Market, candidates: Sequence[Prices]) -> Prices:
    """The prices whose policy has the lowest exact cost."""

    def cost(prices: Prices) -> float:
        try:
            return stationary_distribution(market, PricePolicy(market, prices), _MOST_STATES).cost(market)
        except (PolicyError, TooManyStatesError):
            return math.inf

    return min(candidates, key=cost)
