"""The environments of a market."""

import copy
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.env_checker import check_env as check_for_sb3

import gym_matching as gm
from gym_matching.envs import wrappers
from tests.helpers.environments import rollout
from tests.helpers.markets import mixed
from tests.helpers.policies import last_that_fits
from tests.helpers.reference import FIXTURES

RIDES = "BipartiteMatching-Rides-v0"


@pytest.mark.parametrize("model", ["Rides", mixed()])
def test_the_environments_rewards_add_up_to_the_cost(model):
    env = wrappers.WorkloadShaping(gym.make("BipartiteMatching-v0", model=model, max_episode_steps=-1))
    _, shaped, infos = rollout(env, lambda x: np.flatnonzero(env.unwrapped.action_masks())[-1], 60_000)
    exact = gm.exact_cost(model, lambda x, action_mask: np.flatnonzero(action_mask)[-1]).cost
    time = sum(info["elapsed"] for info in infos)
    assert [-sum(info["unshaped_reward"] for info in infos) / time, -shaped.sum() / time] == pytest.approx(
        [exact] * 2, abs=0.08, rel=0.02
    )


def test_both_checkers_rendering_and_copies():
    env = gym.make(RIDES, render_mode="rgb_array")
    check_env(env.unwrapped)
    check_for_sb3(env.unwrapped)
    rollout(env, gm.make_policy("fcfs", env), 50)
    assert env.render().ndim == 3
    twins = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    for _ in range(30):
        np.testing.assert_equal([twin.step(0) for twin in twins], [env.step(0)] * 2)


def test_the_seeded_arrivals_of_v0_are_fixed():
    for name, stored in json.loads((FIXTURES / "market-paths-v0.json").read_text()).items():
        states, _, infos = rollout(gym.make(f"BipartiteMatching-{name}-v0"), lambda x: 0, 30, seed=7)
        assert ["".join(f"{count:x}" for count in row) for row in states.astype(int)] == stored["states"].split()
        assert sum(info["elapsed"] for info in infos) == pytest.approx(stored["time"])
        matching = rollout(gym.make(f"BipartiteMatching-{name}-v0"), gm.make_policy("greedy", name), 30, seed=7)[2]
        assert [info["elapsed"] for info in matching] == [info["elapsed"] for info in infos]


@pytest.mark.parametrize("mode", list(AutoresetMode)[:2])
def test_the_vector_environment_follows_single_ones(mode):
    ours = gym.make_vec(RIDES, 3, max_episode_steps=7, autoreset_mode=mode)
    theirs = gym.vector.SyncVectorEnv([lambda: gym.make(RIDES, max_episode_steps=7)] * 3, autoreset_mode=mode)
    np.testing.assert_equal(ours.reset(seed=4), theirs.reset(seed=4))
    for actions in np.random.default_rng(0).integers(5, size=(30, 3)):
        mine = ours.step(actions)
        other = theirs.step(actions)
        np.testing.assert_equal(mine[:4], other[:4])
        for key in "elapsed", "queue_cost", "action_mask", "invalid_action":
            assert mine[4][key] == pytest.approx(other[4][key])


@pytest.mark.parametrize("name", ["City", "Tide"])
def test_the_ids(name):
    env = gym.make(f"BipartiteMatching-{name}-v0")
    check_env(env.unwrapped, skip_render_check=True)
    env = wrappers.ActionMaskObservation(wrappers.FeatureObservation(wrappers.WorkloadShaping(wrappers.Safeguard(env))))
    observations, _, _ = rollout(env, lambda x: last_that_fits(x, x["action_mask"]), 300)
    assert all(each in env.observation_space for each in observations)


def test_where_an_episode_starts():
    assert gym.make("BipartiteMatching-Tide-v0").reset(seed=0, options={"phase": 0.5})[0][-1] == pytest.approx(
        0.5, abs=0.01
    )
    with pytest.raises(ValueError, match="needs a market with a period"):
        gym.make("BipartiteMatching-Rides-v0").reset(options={"phase": 0.5})
    with pytest.raises(ValueError, match="fraction of the period"):
        gym.make("BipartiteMatching-Tide-v0").reset(options={"phase": 7})
    phases = gm.training_env("Tide", features=False).reset()[0][:, -1]
    assert np.histogram(phases, 3, (0, 1))[0].min() > 5


@pytest.mark.parametrize("name", ["Diamond", "Pool", "Exchange"])
def test_the_ids_wrappers_and_rendering(name):
    env = gym.make(f"DynamicMatching-{name}-v0", render_mode="rgb_array")
    check_env(env.unwrapped, skip_render_check=True)
    env = wrappers.ActionMaskObservation(wrappers.FeatureObservation(wrappers.WorkloadShaping(wrappers.Safeguard(env))))
    _, rewards, infos = rollout(env, lambda x: last_that_fits(x, x["action_mask"]), 3_000)
    assert rewards.mean() == pytest.approx(np.mean([info["unshaped_reward"] for info in infos]), abs=0.02)
    assert env.render().std() > 0
    envs = gym.make_vec("DynamicMatching-v0", 2, model=name, render_mode="ansi")
    envs.reset(seed=0, options={"state": np.full(len(gm.scenario(name).classes), 3)})
    envs.step(np.array([3, 0]))
    assert f"matched: 1 x {gm.scenario(name).graph.edge_labels[2]}" in envs.render()[0]
