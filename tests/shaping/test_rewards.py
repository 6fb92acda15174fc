"""Shaped rewards keep the long-run mean, or leave the reward as it is."""

import math

import gymnasium as gym
import numpy as np
import pytest

import gym_matching as gm
from gym_matching.envs import wrappers
from gym_matching.exact.stationary import stationary_distribution
from gym_matching.relaxations.afterstate_value import standard_afterstate_value
from gym_matching.shaping.joint import JointCost
from gym_matching.shaping.prices import PricedCost
from tests.helpers.environments import rollout
from tests.helpers.markets import pair
from tests.helpers.models import random_arguments

W = "BipartiteMatching-W-v0"
ID = "BipartiteMatching-v0"
RIDES = "BipartiteMatching-Rides-v0"


@pytest.mark.parametrize(("name", "cost"), [("W", 22.8762), ("NN", 61.3984)])
def test_shaping_keeps_the_long_run_mean(name, cost):
    envs = wrappers.VectorWorkloadShaping(gym.make_vec(f"BipartiteMatching-{name}-v0", 32))
    rewards = rollout(envs, gm.make_policy("h-mwt", name), 6_000)[1]
    assert gm.relax(name).arrival_cost - rewards[1_000:].mean() == pytest.approx(cost, abs=0.25)


def test_shaped_steps_of_edge_mode_add_up_to_the_flat_reward():
    policy = gm.make_policy("maxweight", "W")
    flat = rollout(wrappers.WorkloadShaping(gym.make(W)), policy, 100)[1]
    _, steps, infos = rollout(wrappers.WorkloadShaping(gym.make(W, action_mode="edge")), policy, 300)
    closing = [info["unshaped_reward"] != 0 for info in infos]
    assert steps.cumsum()[closing][:100] == pytest.approx(flat.cumsum())


@pytest.mark.parametrize("model", [gm.scenario("W"), gm.Model(**random_arguments(4, 3, 3, joint=True))])
def test_the_joint_shaped_cost_has_the_mean_of_the_queue_cost(model):
    policy = gm.make_policy("maxweight", model)
    distribution = stationary_distribution(model, policy)
    states, chances = distribution.before_decision(model)
    value = standard_afterstate_value(model)
    for each in value, value.changed(fixed=~value.fixed, blend=0.5):
        shaped = JointCost(each)(states, states - policy.match(states)) @ chances
        assert shaped == pytest.approx(distribution.cost(model) - model.costs @ model.rates, abs=1e-5)


@pytest.mark.parametrize("rates", [[1, 9, 2], [0, 30, 0]])
def test_shaping_keeps_the_mean_over_a_cycle(rates):
    market = pair({"rate": rates, "loss": 2}, {"rate": [0, 2, 5], "cost": 0.3}, reward=1)
    envs = wrappers.VectorWorkloadShaping(gym.make_vec(ID, 256, model=market))
    observations, _ = envs.reset(seed=0)
    gaps = []
    for _ in range(1_500):
        observations, shaped, _, _, info = envs.step(observations[:, :2].all(axis=1).astype(int))
        gaps.append(shaped - info["unshaped_reward"])
    assert abs(np.mean(gaps)) < 3.5 * np.std(gaps) / math.sqrt(np.size(gaps)) < 0.02


def test_shaping_is_not_used_where_patience_is_not_exponential(tmp_path):
    market = pair(supply={"shape": 3})
    with pytest.warns(UserWarning, match="exponential"):
        env = wrappers.WorkloadShaping(gym.make(ID, model=market))
    _, rewards, infos = rollout(env, lambda x: 0, 20)
    assert rewards.tolist() == [info["unshaped_reward"] for info in infos]
    with pytest.raises(ValueError, match="no-shaping"):
        gm.train(market, "ppo", tmp_path, shaping=True)


def test_shaping_over_a_log_leaves_the_reward_as_it_is(log):
    with pytest.warns(match="log does not follow"):
        env = wrappers.WorkloadShaping(gym.make(RIDES, log=log))
    _, rewards, infos = rollout(env, gm.make_policy("greedy", env), len(log))
    assert rewards.tolist() == [info["unshaped_reward"] for info in infos]


def test_the_training_cost_charges_the_regret_of_a_decision():
    market = gm.scenario("Rides")
    policy = gm.make_policy("bid-price", market)
    cost = PricedCost(market, policy.prices)
    state = np.array([[1, 0, 3, 0]])
    after = state - policy.match(state)
    bids = policy.prices.of(state, np.zeros(1, int))[0]
    assert cost(state, after) == pytest.approx(0)
    assert PricedCost(market, policy.prices)(state, state) == pytest.approx(5 + bids[0] + bids[2])
