"""The baselines that match each item as it arrives, such as `fcfs`."""

from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gym_matching as gm
from gym_matching.model.actions.numbering import edges_to_vectors
from gym_matching.policy import BASELINES
from tests.helpers.environments import rollout
from tests.helpers.models import models


def plain_arrival_policy(model, demand, supply, name):
    """FCFS or MaxWeight on arrivals, over a plain list of waiting items, oldest first."""
    edges = [tuple(pair) for pair in model.ends.tolist()]
    waiting = []
    matchings = []
    for new in zip(demand.tolist(), supply.tolist(), strict=True):
        x = Counter([*waiting, *new])
        matched = []
        unmatched = []
        for item in new:
            near = [d + s - item for d, s in edges if item in (d, s) and d + s - item in waiting]
            if not near:
                unmatched.append(item)
                continue
            oldest = min(near, key=waiting.index)
            heaviest = max(near, key=lambda j, x=x: model.costs[j] * x[j])
            waiting.remove(partner := oldest if name == "fcfs" else heaviest)
            matched += [item, partner]
        if tuple(unmatched) in edges:
            matched = unmatched
            unmatched = []
        waiting += unmatched
        matchings.append(np.bincount(matched, minlength=len(model.classes)).tolist())
    return matchings


@given(models(5), st.sampled_from(["fcfs", "maxweight-arrival"]))
def test_arrival_policies_agree_with_a_plain_version(model, name):
    rng = np.random.default_rng(0)
    policy = gm.make_policy(name, model)
    demand = rng.integers(len(model.demand), size=150)
    supply = rng.integers(len(model.demand), len(model.classes), 150)
    expected = plain_arrival_policy(model, demand, supply, name)
    queue = np.zeros(len(model.classes), dtype=int)
    played = [policy.rule().play(queue, demand[part], supply[part]) for part in (slice(70), slice(70, None))]
    assert edges_to_vectors(model.graph, np.vstack(played)).tolist() == expected
    policy.reset()
    queue[:] = 0
    for d, s, matching in zip(demand, supply, expected, strict=True):
        queue[[d, s]] += 1
        assert policy.match(queue).tolist() == matching
        queue -= matching


@pytest.mark.parametrize("name", BASELINES)
def test_episodes_repeat_after_a_seeded_reset_in_both_modes(name):
    policy = gm.make_policy(name, "NNLight")
    paths = []
    for mode, steps in (("flat", 200), ("flat", 200), ("edge", 600)):
        policy.reset(seed=5)
        env = gym.make("BipartiteMatching-NNLight-v0", invalid_action="raise", action_mode=mode)
        observations, rewards, _ = rollout(env, policy, steps)
        paths.append((observations[1:][rewards != 0][:200, :6].tolist(), rewards[rewards != 0][:200].tolist()))
    assert paths[0] == paths[1] == paths[2]


def test_fcfs_notices_a_new_episode_and_keeps_environments_apart():
    env = gym.make("BipartiteMatching-NN-v0")
    policy = gm.make_policy("fcfs", "NN")
    singles = np.stack([rollout(env, policy, 300, seed)[0] for seed in range(3)], axis=1)
    for mode, steps in (("flat", 300), ("edge", 900)):
        envs = gym.make_vec("BipartiteMatching-NN-v0", 3, action_mode=mode)
        observations, rewards, _ = rollout(envs, policy, steps)
        for k in range(3):
            assert (observations[1:, k][rewards[:, k] != 0][:300, :6] == singles[1:, k]).all()


def test_fcfs_in_an_environment_knows_that_the_oldest_leave_a_fixed_patience():
    rows = {name: {"rate": 2, "patience": 1, "shape": "fixed"} for name in "ab"}
    market = gm.Market([("a", "s"), ("b", "s")], rows, {"s": {"rate": 1, "patience": 0}})
    policy = gm.make_policy("fcfs", market)
    for state in [1, 0, 0], [1, 1, 0], [2, 1, 0]:
        policy.match(state)
    assert policy.match([1, 1, 1]).tolist() == [0, 1, 1]
