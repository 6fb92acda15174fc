"""An environment's options take effect, or are refused by name."""

import gymnasium as gym
import numpy as np
import pytest

import gym_matching as gm
from gym_matching.envs.single import MatchingEnv
from gym_matching.envs.vector import MatchingVectorEnv
from tests.helpers.environments import episode_length, rollout

RIDES = "BipartiteMatching-Rides-v0"
NN = "BipartiteMatching-NN-v0"


@pytest.mark.parametrize("mode", [None, "sync"])
@pytest.mark.parametrize("name", ["model", "delta", "log", "action_mode"])
def test_a_fixed_option_is_refused(mode, name, log):
    value = {"model": gm.scenario("Flexible"), "delta": 0.1, "log": log, "action_mode": "edge"}[name]
    with pytest.raises(ValueError, match=f"{name} is fixed"):
        gym.make_vec(RIDES, 2, mode).set_attr(name, value)


def test_other_options_take_effect_or_are_checked():
    envs = gym.make_vec(NN, 2)
    envs.set_attr("max_episode_steps", 7)
    assert episode_length(envs) == 7
    for name in "invalid_action", "max_episode_steps", "render_mode", "autoreset_mode", "state":
        with pytest.raises(ValueError, match=name):
            envs.set_attr(name, "wrong")


def test_sub_environments_that_differ_are_not_passed_over():
    envs = gym.vector.SyncVectorEnv([lambda delta=delta: gym.make(NN, delta=delta) for delta in (0.1, 0.2)])
    with pytest.warns(match="differ in model"):
        gm.relax(envs)


@pytest.mark.parametrize("name", ["NN", "Rides"])
def test_a_users_subclass_serves_either_kind(name):
    class Doubled(MatchingEnv):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, 2 * reward, *rest

    class Many(MatchingVectorEnv):
        pass

    plain = rollout(MatchingEnv(name), lambda x: 0, 20)[1]
    assert rollout(Doubled(name), lambda x: 0, 20)[1].tolist() == (2 * plain).tolist()
    assert rollout(Many(1, name), lambda x: np.zeros(1, int), 20)[1][:, 0].tolist() == plain.tolist()
