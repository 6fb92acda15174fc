"""Prices that copy the optimum's decisions, for a market with no sides that is small enough to solve.

Where nobody leaves such a market, its value function is far from any sum of prices, and two trials that have parted
stay apart, so neither the fit nor the search gets close. The decisions can still be written as prices, and a logistic
regression on them finds those.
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
from gym_matching.relaxations.prices import Prices, match_worth
from gym_matching.support import Array

from .knots import Knots
from .rule import PricePolicy

_MOST_STATES = 40_000
_TEMPERATURE = 0.02  # In worths of a match.
_SMOOTHING = 1e-7  # It only decides at queues that the optimum hardly ever sees.


def imitating_heights(market: Market) -> tuple[Knots, Array] | None:
    """None where the market is of another kind, or too large."""
    if market.graph.two_sided or not market.is_markov or np.isfinite(market.patience).all():
        return None
    try:
        stationary_distribution(
            market, make_policy("longest", market), _MOST_STATES
        )  # Or `solve` would start from bid-price.
        optimal = solve(market, max_states=_MOST_STATES, jobs=1).policy
        made = decisions_of(market, optimal, stationary_distribution(market, optimal))
    except (PolicyError, TooManyStatesError):
        return None
    graph = market.graph
    knots = Knots(made.states.max(axis=0))
    unit = _TEMPERATURE * match_worth(market)
    fits = market.flat_actions.masks(made.states)
    rows, edges, ends = np.nonzero(fits[:, 1:, None] & (graph.needs > 0))
    kinds = graph.ends[edges, ends]
    cells = knots.starts[kinds] + made.states[rows, kinds] - graph.needs[edges, ends] + 1
    items = sparse.csr_array(
        (np.ones(len(rows)), (rows * fits.shape[1] + edges + 1, cells)), (fits.size, knots.starts[-1])
    )
    design = items @ knots.to_prices
    rewards = np.where(fits, np.r_[0, market.rewards] / unit, -np.inf)
    chosen = graph.edges_of(made.matchings)[:, None] + 1 == np.arange(fits.shape[1])
    weights = made.rates[:, None] / made.rates.sum()

    def loss(heights: Array) -> tuple[float, Array]:
        chances = log_softmax(rewards + (design @ heights).reshape(fits.shape), axis=1)
        steps = knots.differences @ heights
        slope = design.T @ (weights * (np.exp(chances) - chosen)).ravel() + 2 * _SMOOTHING * knots.differences.T @ steps
        return float(-weights[:, 0] @ chances[chosen] + _SMOOTHING * steps @ steps), slope

    return knots, unit * minimize(
        loss, np.zeros(knots.size), jac=True, method="L-BFGS-B", tol=1e-12, options={"maxiter": 1_000}
    ).x


def cheapest(market: Market, candidates: Sequence[Prices]) -> Prices:
    """By exact costs."""

    def cost(prices: Prices) -> float:
        try:
            return stationary_distribution(market, PricePolicy(market, prices), _MOST_STATES).cost(market)
        except (PolicyError, TooManyStatesError):
            return math.inf

    return min(candidates, key=cost)
