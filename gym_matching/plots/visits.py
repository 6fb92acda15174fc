"""The states that a policy visits, and what it does in them. The figures of decisions are drawn from these."""

import copy
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gym_matching.errors import TooManyStatesError
from gym_matching.exact.stationary import stationary_distribution
from gym_matching.model import Model
from gym_matching.policy.base import Policy, checked_match
from gym_matching.support import Array

# The probability that the exact distribution may truncate. A figure cannot show less.
_TOLERANCE = 1e-9


class Visits(NamedTuple):
    """States just before a decision, with the matching that is made in each and its probability."""

    states: Array
    matchings: Array
    probabilities: Array


def visits_of(model: Model, policy: Policy, steps: int, seed: int) -> Visits:
    """From the exact stationary distribution if it can be computed, and else from one run of `steps` slots."""
    if policy.deterministic:
        with suppress(TooManyStatesError):
            distribution = stationary_distribution(model, policy, tolerance=_TOLERANCE)
            states, probabilities = distribution.before_decision(model)
            matchings, _ = checked_match(policy, model, states)
            return Visits(states, matchings, probabilities)
    return _simulated_visits(model, policy, steps, seed)


def _simulated_visits(model: Model, policy: Policy, steps: int, seed: int) -> Visits:
    policy = copy.deepcopy(policy)  # The run must not change the memory of the caller's policy.
    policy.reset(seed)
    dynamics = model.dynamics
    rng = np.random.default_rng([seed, 1])  # A stream apart from the policy's own, which `seed` starts.
    arrivals = rng.choice(len(dynamics), steps, p=dynamics.probabilities)

    states = np.zeros((steps, len(model.classes)), dtype=np.int64)
    matchings = np.zeros_like(states)
    queues = np.zeros(len(model.classes), dtype=np.int64)
    for slot, pair in enumerate(arrivals):
        states[slot] = queues
        states[slot, [dynamics.demand[pair], dynamics.supply[pair]]] += 1
        matchings[slot], _ = checked_match(policy, model, states[slot : slot + 1])
        queues = states[slot] - matchings[slot]
    return Visits(states, matchings, np.full(steps, 1 / steps))
