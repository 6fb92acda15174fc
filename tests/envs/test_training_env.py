"""`training_env`, and what stock learners reach in it."""

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN
from stable_baselines3.common.vec_env import DummyVecEnv

import gym_matching as gm
from gym_matching.agents import load_agent
from gym_matching.envs import wrappers
from gym_matching.envs.sb3 import MatchingVecEnv
from tests.helpers.environments import rollout
from tests.helpers.markets import pair
from tests.helpers.reference import REFERENCE, reference_cost

N = "BipartiteMatching-N-v0"
RIDES = "BipartiteMatching-Rides-v0"


@pytest.mark.parametrize(("name", "mode"), [("NN", "flat"), ("NN", "edge"), ("Rides", "flat")])
@pytest.mark.parametrize("shaping", [True, False])
def test_gymnasiums_form_keeps_its_conventions(name, mode, shaping):
    def run(seed):
        envs = gm.training_env(name, 8, shaping, seed, action_mode=mode, episode_steps=25, overload_steps=10)
        (observations, info) = envs.reset()
        steps = []
        for _ in range(60):
            assert observations in envs.observation_space
            assert (info["action_mask"] == envs.unwrapped.action_masks()).all()
            actions = (info["action_mask"] * np.arange(info["action_mask"].shape[1])).argmax(axis=1)
            observations, rewards, _, truncated, info = envs.step(actions)
            steps.append([rewards, truncated, envs.unwrapped.state.sum(axis=1)])
        return np.array(steps).swapaxes(0, 1)

    rewards, truncated, sizes = run(0)
    assert np.flatnonzero(truncated[:, 0]).tolist() == [9, 20, 31, 42, 53]
    assert np.flatnonzero(truncated[:, 1]).tolist() == [24, 50]
    assert not rewards[1:][truncated[:-1] > 0].any()
    assert sizes[[10, 21, 32, 43, 54], 0].min() > 2 >= sizes[25, 1]
    assert (run(0) == [rewards, truncated, sizes]).all()
    assert (run(1)[0] != rewards).any()


def test_the_unshaped_reward_is_the_change_in_the_plain_one():
    envs = gm.training_env("NN", 2, shaping=False)
    plain = gym.make_vec("BipartiteMatching-NN-v0", 2)
    policy = gm.make_policy("maxweight", "NN")
    (observations, _) = plain.reset(seed=0)
    envs.reset()
    before = -observations @ gm.scenario("NN").costs
    for _ in range(50):
        actions = policy(observations)
        observations, rewards, *_ = plain.step(actions)
        assert envs.step(actions)[1] == pytest.approx((rewards - before) / 5)
        before = rewards


@pytest.mark.slow
def test_stock_learners_beat_maxweight_on_n(tmp_path):
    envs = gm.training_env("N", library="sb3")
    agent = MaskablePPO("MlpPolicy", envs, 2e-3, n_steps=32, batch_size=1024, n_epochs=4, gamma=0.95, seed=0)
    cost = gm.exact_cost("N", agent.learn(120_000)).cost
    assert cost < 0.8 * reference_cost("N", "maxweight")
    agent.save(tmp_path / "agent")
    assert gm.exact_cost(gm.training_env("N", library="sb3"), MaskablePPO.load(tmp_path / "agent")).cost == cost
    envs = gm.training_env("N", library="sb3", action_mode="edge", invalid_action="noop")
    agent = DQN("MlpPolicy", envs, 1e-3, batch_size=256, gamma=0.95, train_freq=1, target_update_interval=5_000, seed=0)
    assert gm.evaluate(envs, agent.learn(150_000), 200_000).mean < 0.8 * reference_cost("N", "maxweight")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: gm.training_env("N", library="rllib"), "library"),
        (lambda: gm.training_env("N", 0), "num_envs"),
        (lambda: gm.training_env("N", limit=-1), "limit"),
        (lambda: gm.training_env("N", shaping="no"), "shaping"),
        (lambda: gm.training_env("Rides", values="joint"), "no meaning for a market"),
        (lambda: wrappers.VectorSafeguard(gym.make_vec(N, 2, "sync")), r"wrappers=\[Safeguard\]"),
        (lambda: wrappers.Safeguard(gym.wrappers.TransformAction(gym.make(N), int, gym.spaces.Discrete(2))), "inside"),
    ],
)
def test_bad_arguments_are_named(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()


@pytest.mark.slow
def test_agents_train_and_are_scored(tmp_path):
    env = gym.wrappers.FrameStackObservation(wrappers.FeatureObservation(gym.make(RIDES)), 2)
    agent = MaskablePPO("MlpPolicy", env, 3e-3, n_steps=512, batch_size=256, gamma=0.9, seed=0).learn(2_048)

    def act(observation):
        return agent.predict(observation, deterministic=True, action_masks=env.unwrapped.action_masks())[0]

    estimate = gm.evaluate(env, agent, 16_000)
    (_, rewards, infos) = rollout(env, act, 5_000)
    assert estimate.mean == pytest.approx(-rewards.sum() / sum(info["elapsed"] for info in infos), abs=2)
    assert estimate.mean < -15  # Never matching costs 18.6.
    result = gm.train("Rides", "dqn", tmp_path, steps=20_000, evaluations=1, evaluation_steps=50_000)
    assert result.estimate.mean < REFERENCE["markets"]["Rides"]["average_cost"]["lp"]
    assert load_agent(tmp_path).model == gm.scenario("Rides")


@pytest.mark.slow
def test_a_stock_learner_is_scored_with_its_clock(tmp_path):
    envs = gm.training_env(pair(reward=2), 16, library="sb3")
    agent = MaskablePPO("MlpPolicy", envs, n_steps=64, seed=0).learn(6_000)
    agent.save(tmp_path / "agent")
    estimate = gm.evaluate(envs, agent, 16_000)
    assert gm.evaluate(envs, MaskablePPO.load(tmp_path / "agent"), 16_000).mean == estimate.mean
    assert estimate.mean == pytest.approx(gm.evaluate(pair(reward=2), "greedy", 16_000).mean, abs=0.5)


@pytest.mark.parametrize(
    "make",
    [
        gym.make,
        gym.make_vec,
        lambda name, **options: gym.make_vec(name, 2, "sync", **options),
        lambda name, **options: DummyVecEnv([lambda: gym.make(name, **options)]),
        lambda name, **options: MatchingVecEnv(gym.make_vec(name, **options)),
    ],
)
def test_an_environment_passes_on_its_options(make):
    def options_of(envs, **given):
        bare = gm.training_env(envs, 2, **given).unwrapped
        return bare.action_mode, bare.chosen_invalid_action, bare.render_mode, bare.max_episode_steps

    env = make(N, action_mode="edge", invalid_action="noop", render_mode="ansi", max_episode_steps=50)
    assert options_of(env) == ("edge", "noop", "ansi", 50)
    assert options_of(env, action_mode="flat", invalid_action="clip", episode_steps=9) == ("flat", "clip", "ansi", 9)
    assert options_of(make(N)) == ("flat", None, None, 2_000)


def test_what_cannot_be_passed_on_is_named():
    with pytest.warns(match="leaves out its wrappers: ClipReward"):
        gm.training_env(gym.wrappers.ClipReward(gym.make(N), -1, 0), 2)
    with pytest.warns(match="opens no window"):
        gm.training_env(gym.make(N, render_mode="human"), 2)
