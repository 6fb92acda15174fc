"""Rates that follow a cycle, and patience that is not exponential."""

import math

import gymnasium as gym
import pytest

import gym_matching as gm
from gym_matching.envs import wrappers
from tests.helpers.brute_force import periodic_means
from tests.helpers.environments import rollout
from tests.helpers.markets import impatient_callers, pair
from tests.helpers.policies import ShutInTheRush

ID = "BipartiteMatching-v0"


def test_the_reference_values():
    estimate = gm.evaluate(pair(), "greedy")
    assert periodic_means(pair(), [True] * 3) == pytest.approx([1.33511, 2.00356], abs=1e-4)
    assert estimate.queue_means == pytest.approx([1.33511, 2.00356], abs=0.006)
    assert abs(estimate.mean - 1.33511) < 1.5 * estimate.half_width < 0.01
    assert gm.evaluate(impatient_callers(math.inf), "fcfs").share_lost[0] == pytest.approx(0.127014, abs=6e-4)


def test_every_kind_of_policy_sees_the_same_clock():
    market = pair()
    policy = ShutInTheRush(market)

    def function(observation):
        return int(observation[:2].all() and not 1 / 3 <= observation[2] < 2 / 3)

    first = gm.evaluate(market, policy, 48_000)
    assert abs(first.mean - periodic_means(market, [True, False, True])[0]) < 1.5 * first.half_width < 0.2
    env = gym.make(ID, model=market)
    for other in function, gm.as_policy(function, wrappers.Safeguard(env, 100)):
        assert gm.evaluate(market, other, 48_000).mean == pytest.approx(first.mean)
    played = gm.evaluate(env, gm.as_policy(function, env, deterministic=False), 48_000)
    assert abs(played.mean - first.mean) < played.half_width + first.half_width < 0.3
    observations, _, _ = rollout(env, policy, 200)
    assert policy(observations).tolist() == list(map(function, observations))


@pytest.mark.parametrize("shape", [0.5, 2, math.inf])
def test_the_patience_is_the_mean_and_littles_law_holds(shape):
    alone = gm.Market([("a", "b")], {"a": {"rate": 3, "patience": 2, "shape": shape, "cost": 1}}, {"b": {"rate": 0}})
    estimate = gm.evaluate(alone, "greedy", 400_000)
    assert abs(estimate.mean - 6) < 1.5 * estimate.half_width < 0.15
