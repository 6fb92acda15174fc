"""The states that a policy visits, and what it does in them. The figures of decisions are drawn from these."""

import copy
from collections import Counter
from typing import NamedTuple

import numpy as np

from gym_matching.errors import TooManyStatesError, UnstablePolicyError
from gym_matching.exact.stationary import stationary_distribution
from gym_matching.model import Model
from gym_matching.plots.doubts import LEFT_OUT, Doubts
from gym_matching.policy.base import Policy, checked_match
from gym_matching.support import Array

# The probability that the exact distribution may truncate. A figure cannot show less.
_TOLERANCE = 1e-9
# The slots whose arrivals are drawn at once.
_BLOCK = 2**16


class Visits(NamedTuple):
    """States just before a decision, with the matching that is made in each and its probability."""

    states: Array
    matchings: Array
    probabilities: Array


def visits_of(model: Model, label: str, policy: Policy, steps: int, seed: int, doubts: Doubts) -> Visits | None:
    """From the exact stationary distribution if it can be computed, and else from one run of `steps` slots.

    The result is None for an unstable policy. The warnings about the policy go to `doubts`, under `label`.
    """
    if policy.deterministic:
        try:
            distribution = stationary_distribution(model, policy, tolerance=_TOLERANCE)
        except UnstablePolicyError as error:
            doubts.add(label, str(error), LEFT_OUT)
            return None
        except TooManyStatesError:
            pass
        else:
            doubts.add(label, *distribution.result(model, policy).warnings)
            states, probabilities = distribution.before_decision(model)
            matchings, _ = checked_match(policy, model, states)
            return Visits(states, matchings, probabilities)
    if not doubts.passes_stability_test(label, model, policy, steps, seed):
        return None
    return _simulated_visits(model, policy, steps, seed)


def _simulated_visits(model: Model, policy: Policy, steps: int, seed: int) -> Visits:
    """Each distinct decision is kept once, so the memory does not grow with `steps`."""
    policy = copy.deepcopy(policy)  # The run must not change the memory of the caller's policy.
    policy.reset(seed)
    dynamics = model.dynamics
    rng = np.random.default_rng([seed, 1])  # A stream apart from the policy's own, which `seed` starts.

    counts: Counter[bytes] = Counter()
    queues = np.zeros((1, len(model.classes)), dtype=np.int64)
    for start in range(0, steps, _BLOCK):
        for pair in rng.choice(len(dynamics), min(_BLOCK, steps - start), p=dynamics.probabilities):
            queues[0, [dynamics.demand[pair], dynamics.supply[pair]]] += 1
            matching, _ = checked_match(policy, model, queues)
            counts[np.stack([queues, matching]).astype(np.int64).tobytes()] += 1
            queues = queues - matching
    decisions = np.frombuffer(b"".join(counts), np.int64).reshape(len(counts), 2, -1)
    return Visits(decisions[:, 0], decisions[:, 1], np.array(list(counts.values())) / steps)
