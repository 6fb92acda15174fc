"""The scale of the small changes that are made to prices."""

import numpy as np

from gym_matching.model import Market
from gym_matching.relaxations.prices import match_worth
from gym_matching.relaxations.wanted_edges import abandonment_costs, wanted_edges

_PROTECTIVE = 1e3  # A cost of this many times all the smaller ones only says that its class comes first.


def usual_worth(market: Market) -> float:
    """`match_worth`, without any loss so large that a small share of it would swamp all the other prices."""
    rewards = abs(market.rewards[wanted_edges(market)]).max(initial=0)
    smaller = 0.0
    for cost in np.sort(abandonment_costs(market)):
        if 0 < _PROTECTIVE * (rewards + smaller) < cost:
            return float(rewards + smaller)
        smaller = cost
    return match_worth(market)
