"""The baselines that maximise a weight agree with brute force."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import gym_matching as gm
from gym_matching.baselines import HMWT, Priority
from gym_matching.policy import BASELINES
from gym_matching.simulation.replications import Plan, empty_queues, simulate
from tests.helpers.brute_force import all_matchings
from tests.helpers.environments import rollout
from tests.helpers.models import models, random_arguments, random_states


def earliest_best(vectors, x, gradient, allowed=True):
    scores = np.where((vectors <= x).all(axis=1) & allowed, vectors @ gradient, -np.inf)
    return vectors[np.argmax(scores >= scores.max() - 1e-9)].tolist()


@settings(max_examples=80)
@given(models(5, matches=(1, 4)), st.sampled_from([None, 0, 2.5]))
def test_argmax_policies_agree_with_brute_force(model, tau):
    assume(gm.relax(model).bottleneck)
    vectors = np.array(list(all_matchings(model)))
    states = random_states(model, 40)
    for name, weights in (("maxweight", model.costs), ("longest", 1)):
        expected = [earliest_best(vectors, x, 2 * weights * x) for x in states]
        assert gm.make_policy(name, model).match(states).tolist() == expected
    policy = HMWT(model, tau=tau)
    xi = policy.value.workload.xi
    expected = [
        earliest_best(vectors, x, policy.value.gradient(x), -(vectors @ xi) <= max(0, -(xi @ x) - policy.tau))
        for x in states
    ]
    assert policy.match(states).tolist() == expected


def test_argmax_on_blood_with_its_many_ties():
    model = gm.scenario("Blood")
    states = random_states(model, 150, most=25)
    expected = [earliest_best(model.matchings, x, 2.0 * x) for x in states]
    assert gm.make_policy("maxweight", model).match(states).tolist() == expected


@pytest.mark.slow
@pytest.mark.parametrize("name", BASELINES)
def test_no_baseline_lists_the_matchings(name):
    model = gm.Model(**random_arguments(1, 40, 40, 100))
    with pytest.raises(gm.ModelError, match="action_mode='edge'"):
        gym.make("BipartiteMatching-v0", model=model)
    env = gym.make("BipartiteMatching-v0", model=model, action_mode="edge", invalid_action="raise")
    observations, _, _ = rollout(env, gm.make_policy(name, model), 200, state=[3] * 80)
    assert observations[-1, :-1].sum() < 240
    played = simulate(model, gm.make_policy(name, model), empty_queues(model, 1), 0, Plan([200])).costs[0, 0]
    assert 0 < played < 200 * model.costs.max()  # Matching nothing would cost more than this.
    assert model.costs @ model.rates < gm.evaluate(model, name, 3_200).mean < 200 * model.costs.max()


def test_priority_order():
    assert Priority("NN").order == (("d1", "s3"), ("d3", "s1"), ("d2", "s2"), ("d1", "s2"), ("d2", "s1"))
    assert Priority("N", order=[("d1", "s2"), ("d1", "s1")]).match([5, 1, 3, 3]).tolist() == [4, 0, 1, 3]
    with pytest.raises(gm.PolicyError, match="is none"):
        Priority("N", order=[("d2", "s1")])
