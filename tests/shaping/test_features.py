"""The features that a learner sees."""

import gymnasium as gym
import numpy as np
import pytest

import gym_matching as gm
from gym_matching.envs import wrappers
from tests.helpers.environments import rollout


def test_features():
    env = wrappers.FeatureObservation(gym.make("BipartiteMatching-NN-v0"))
    x = np.array([12, 2, 0, 14, 0, 0])
    tau = 13.981543
    expected = [*np.log1p(x) / 2, *np.minimum(x, 4) / 4, *np.minimum(x, 1), -14 / tau, np.tanh((tau - 14) / 2)]
    assert env.reset(options={"state": x})[0] == pytest.approx(expected, abs=1e-6)
    with pytest.raises(ValueError, match="bare observations"):
        wrappers.FeatureObservation(env)


def test_the_wrappers_take_the_joint_values_in_both_modes():
    totals = []
    for mode in "flat", "edge":
        env = wrappers.WorkloadShaping(gym.make("BipartiteMatching-W-v0", action_mode=mode), values="joint")
        _, rewards, infos = rollout(env, gm.make_policy("h-mwt", env), 300)
        closed = np.flatnonzero([info["unshaped_reward"] for info in infos])
        totals.append(rewards[: closed[99] + 1].sum())
        featured = wrappers.FeatureObservation(env, values="joint")
        assert featured.reset(seed=0)[0] in featured.observation_space
    assert totals[0] == pytest.approx(totals[1])
