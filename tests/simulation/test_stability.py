"""The stability test tells growing queues from long ones."""

import math

import numpy as np
import pytest

import gym_matching as gm
from gym_matching.baselines import MaxWeight, Priority
from tests.helpers.markets import pair
from tests.helpers.models import n_arguments


def without_d2_s1():
    return Priority("NN", order=[("d1", "s3"), ("d3", "s1"), ("d2", "s2"), ("d1", "s2")])


@pytest.mark.parametrize("policy", [lambda x: 0, without_d2_s1(), "random"])
def test_growing_queues_get_no_cost(policy):
    estimate = gm.evaluate("NN", policy)
    assert (estimate.stable, estimate.mean) == (False, np.inf)
    assert "unstable" in str(estimate)


@pytest.mark.parametrize("steps", [1_000, 30_000, 300_000, 1_000_000])
def test_no_length_of_run_gives_the_wrong_answer(steps):
    for seed in range(4):
        assert gm.evaluate("NN", without_d2_s1(), steps, seed).stable is not True
        assert gm.evaluate("NN", "h-mwt", steps, seed).stable is not False


def test_heavy_traffic_is_not_instability():
    assert gm.evaluate(gm.scenario("NN", 0.003), "maxweight").stable is True
    assert gm.evaluate("NN", "h-mwt:tau=100").stable is True
    for estimate in (gm.evaluate(gm.scenario("NN", 0.0002), "h-mwt"), gm.evaluate("NN", "h-mwt", 10_000)):
        assert estimate.stable is None
        assert "too short to tell" in str(estimate)


class OneMatchAbove(MaxWeight):
    """MaxWeight, but for at most one match a slot once the total passes `level`. From there it never shrinks."""

    level = 0

    def decide(self, states):
        single = MaxWeight(gm.Model(**n_arguments(max_matches=1))).decide(states)
        return np.where(states.sum(axis=1, keepdims=True) > self.level + 2, single, super().decide(states))


@pytest.mark.parametrize("level", [0, 120])
def test_queues_that_never_shrink_have_no_cost(level):
    policy = OneMatchAbove("N")
    policy.level = level
    policy.verified_deterministic = True
    with pytest.raises(gm.UnstablePolicyError):
        gm.exact_cost("N", policy)
    assert level or gm.evaluate("N", policy, 200_000).stable is False


def test_a_stock_that_is_never_given_up_still_has_a_cost():
    class Hoarder(MaxWeight):
        def decide(self, states):
            return super().decide(states - np.minimum(states, [0, 2, 2, 0]))

    assert gm.exact_cost("N", Hoarder("N")).cost == pytest.approx(30.9 + 2 * 3 + 2 * 3, abs=1e-6)


def test_a_rush_hour_is_not_taken_for_growth_and_growth_is_still_seen():
    waiting = pair({"rate": [0, 9, 0], "patience": math.inf}, {"rate": [6, 0, 6], "patience": 0}, period=600)
    assert gm.evaluate(waiting, "greedy", 20_000).stable is None
    assert gm.evaluate(waiting, "greedy", 1_000_000).stable is True
    late = gm.Market(
        [("a", "b"), ("a", "c")],
        waiting.described()[0],
        {"b": {"rate": [3, 0, 3], "patience": 0}, "c": {"rate": 2, "patience": 0}},
        period=600,
    )
    assert gm.evaluate(late, "priority:order=0", 1_000_000).stable is False
