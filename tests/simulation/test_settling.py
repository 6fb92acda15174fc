"""A policy whose own memory has not settled gets a warning, and one that has settled gets none."""

import itertools

import numpy as np
import pytest

import gym_matching as gm

NEAR_TIE = gm.Market(
    {("a", "s"): 2, ("b", "s"): 1.9999},
    demand={"a": {"rate": 3, "patience": 1}, "b": {"rate": 3, "patience": 1}},
    supply={"s": {"rate": 2, "patience": 0.3}},
)


@pytest.mark.parametrize(("market", "policy"), [(NEAR_TIE, "primal-dual"), ("Flexible", "virtual-queue:beta=1e-6")])
def test_virtual_queues_that_are_far_from_settled(market, policy):
    estimate = gm.evaluate(market, policy, 100_000, jobs=1)
    assert estimate.stable is None
    assert "memory was still changing" in estimate.warnings[0]


@pytest.mark.parametrize("market", ["Pool", "Flexible", "Rides"])
@pytest.mark.parametrize("policy", ["virtual-queue", "primal-dual"])
def test_a_settled_memory_raises_no_alarm(market, policy):
    estimate = gm.evaluate(market, policy, 400_000, jobs=1)
    assert (estimate.stable, estimate.warnings) == (True, ())


class Tiring(gm.Policy):
    """Greedy for its first 500 decisions, after which it never matches."""

    deterministic = False

    def reset(self, seed=None):
        self.greedy = gm.make_policy("greedy", self.model)
        self.decisions = 0

    def decide(self, states):
        self.decisions += 1
        return self.greedy.decide(states) if self.decisions < 500 else np.zeros_like(states)


def tiring_function(steps):
    """It passes over more and more of its matches, and its count cannot be copied for each replication."""
    rng = np.random.default_rng(0)
    calls = itertools.count()
    return lambda observation, action_mask: np.flatnonzero(action_mask)[-1] if rng.random() > next(calls) / steps else 0


@pytest.mark.slow
def test_a_users_policy_whose_cost_drifts():
    for policy in Tiring("Pool"), tiring_function(16_000):
        estimate = gm.evaluate("Pool", policy, 12_000, jobs=1)
        assert estimate.stable is None
        assert "drifted" in estimate.note
    assert gm.evaluate("Pool", tiring_function(np.inf), 12_000, jobs=1).stable is True
