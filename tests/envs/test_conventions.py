"""The environments and their wrappers keep Gymnasium's conventions."""

import copy
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import gym_matching as gm
from gym_matching.envs import wrappers
from gym_matching.envs.sb3 import MatchingVecEnv
from tests.helpers.environments import ID, bare
from tests.helpers.reference import ROOT

N = gm.scenario("N")


@pytest.mark.parametrize(
    ("library", "keys", "dtype"),
    [
        ("tianshou", ("obs", "mask"), bool),
        ("torchrl", ("observation", "action_mask"), bool),
        ("rllib", ("observations", "action_mask"), np.float32),
    ],
)
def test_each_librarys_layout(library, keys, dtype):
    single = wrappers.ActionMaskObservation(bare(), library)
    for env in single, gym.make(single.spec), wrappers.VectorActionMaskObservation(gym.make_vec(ID, 2), library):
        seen = env.reset(seed=0)[0]
        assert (set(seen), seen[keys[1]].dtype) == (set(keys), dtype)
        assert seen in env.observation_space
        assert (N.action_masks(seen[keys[0]]) == seen[keys[1]]).all()
        env.step(gm.make_policy("h-mwt", "N")(seen))


@pytest.mark.parametrize("make", [bare, lambda **settings: gym.make_vec(ID, 4, **settings)])
@pytest.mark.parametrize(("settings", "every", "count"), [({}, 1, 1), ({}, 10, 0), ({"invalid_action": "clip"}, 1, 0)])
def test_many_masked_actions_get_one_warning(make, settings, every, count):
    env = make(**settings)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        observation = env.reset(seed=0)[0]
        for step in range(1_500):
            masks = N.action_masks(observation)
            observation = env.step(34 - masks[..., ::-1].argmax(axis=-1) if step % every else masks.argmin(axis=-1))[0]
    assert len(caught) == count


@pytest.mark.parametrize("model", [gm.scenario("W"), ROOT / "examples" / "rides.toml"])
def test_a_spec_goes_through_json(model):
    env = wrappers.WorkloadShaping(gym.make("BipartiteMatching-v0", model=model))
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.model == env.unwrapped.model
    assert env.reset(seed=0)[1].keys() == env.step(0)[4].keys()


def test_the_vector_environment_keeps_gymnasiums_conventions():
    envs = gym.make_vec(ID, 3, max_episode_steps=5)
    paths = []
    for _ in range(2):
        envs.np_random = np.random.default_rng(5)
        paths.append([envs.reset()[0], *(envs.step(np.zeros(3, int))[0] for _ in range(4))])
    np.testing.assert_equal(*paths)
    assert (np.array(envs.call("action_masks")) == N.action_masks(paths[0][-1])).all()
    envs.set_attr("invalid_action", "noop")
    assert envs.get_attr("invalid_action") == ("noop",) * 3
    adapted = MatchingVecEnv(gym.wrappers.vector.RecordEpisodeStatistics(envs))
    adapted.reset()
    assert [adapted.step(np.zeros(3, int))[3][0].get("episode", {}).get("l") for _ in range(5)] == [None] * 4 + [5]


def test_copies_share_what_never_changes():
    env = gym.make("BipartiteMatching-Blood-v0").unwrapped
    assert copy.deepcopy(env).system.lists is env.system.lists
