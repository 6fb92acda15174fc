"""`training_env`, and the safeguard that scoring goes through."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN
from support import last_that_fits, log_for, models, reference_cost, rollout

import gym_matching as gm
from gym_matching.envs import wrappers

N, RIDES = "BipartiteMatching-N-v0", "BipartiteMatching-Rides-v0"


def never(observation):
    return 0


class NeverBelow(gm.Policy):
    """What a safeguard makes of `never`, written out."""

    def __init__(self, model, limit):
        super().__init__(model)
        self.limit = limit
        self.baseline = gm.make_policy("longest" if isinstance(self.model, gm.Market) else "maxweight", model)

    def decide(self, states):
        return self.baseline.decide(states) * (states.sum(axis=1, keepdims=True) > 2 * self.limit)


@settings(max_examples=15)
@given(models(), st.sampled_from(["flat", "edge"]), st.integers(0, 6))
def test_the_baseline_decides_whole_slots_above_the_limit(model, mode, limit):
    options = {"model": model, "action_mode": mode, "invalid_action": "raise"}
    expected = rollout(gym.make("BipartiteMatching-v0", **options), NeverBelow(model, limit), 60)[0]
    single = wrappers.Safeguard(gym.make("BipartiteMatching-v0", **options), limit)
    vector = wrappers.VectorSafeguard(gym.make_vec("BipartiteMatching-v0", 2, **options), limit)
    assert (rollout(single, never, 60)[0] == expected).all()
    assert (rollout(vector, lambda x: np.zeros(2, int), 60)[0][:, 0] == expected).all()


@pytest.mark.parametrize(("env_id", "mode"), [(N, "flat"), (N, "edge"), (RIDES, "flat")])
def test_every_score_goes_through_it_and_gives_its_share(env_id, mode):
    env = wrappers.Safeguard(gym.make(env_id, action_mode=mode, max_episode_steps=-1), limit=4)
    cost = gm.exact_cost(env_id, NeverBelow(env_id, 4)).cost
    envs = wrappers.VectorSafeguard(gym.make_vec(env_id, 200), 4)
    share = np.mean([info["safeguard"] for info in rollout(envs, lambda x: np.zeros(200, int), 1_000)[2][300:]])
    exact = gm.exact_cost(env, never)
    assert (exact.cost, "leans on its safeguard" in exact.note) == (pytest.approx(cost), True)
    for deterministic in True, False:
        estimate = gm.evaluate(env, gm.as_policy(never, env, deterministic=deterministic), 32_000)
        assert estimate.mean == pytest.approx(cost, abs=3 * estimate.half_width)
        assert estimate.safeguard_share == pytest.approx(share, abs=0.04)  # Three standard errors on N.
        assert f"took over {estimate.safeguard_share:.1%} of steps" in estimate.note


def test_replay_gives_the_share_too():
    log = log_for(gm.scenario("Rides"), 0, 400)
    env = wrappers.Safeguard(gym.make(RIDES, log=log), 4)
    _, rewards, infos = rollout(env, never, len(log))
    result = gm.replay(env, never)
    assert result.total_cost == pytest.approx(-rewards.sum())
    assert result.safeguard_share == np.mean([info["safeguard"] for info in infos])


def test_an_agent_that_leans_on_it_does_not_look_good():
    table = gm.benchmark(wrappers.Safeguard(gym.make(N), 0), {"idle": never}, 100_000, baselines=["h-mwt:tau=30"])
    assert table["idle"].mean == pytest.approx(reference_cost("N", "maxweight"), abs=0.01)
    assert table["idle"].mean < table["h-mwt:tau=30"].mean
    assert str(table).index("h-mwt:tau=30") < str(table).index("idle")
    assert ("(30.900)" in str(table), set(table.gaps("idle").values())) == (True, {None})
    envs = gm.training_env("N", 2)
    assert gm.evaluate(envs, gm.as_policy(never, envs, observation="wrapped"), 32_000).mean > 300  # It holds 100 pairs.


def test_a_sound_agent_is_scored_as_it_is_without_it():
    envs = gm.training_env("N", 16)
    exact = gm.exact_cost(envs, gm.as_policy(last_that_fits, envs, observation="wrapped"))
    assert exact.cost == pytest.approx(30.9)
    assert "leans" not in exact.note


@pytest.mark.parametrize(("name", "mode"), [("NN", "flat"), ("NN", "edge"), ("Rides", "flat")])
@pytest.mark.parametrize("shaping", [True, False])
def test_gymnasiums_form_keeps_its_conventions(name, mode, shaping):
    def run(seed):
        envs = gm.training_env(name, 8, shaping, seed, action_mode=mode, episode_steps=25, overload_steps=10)
        (observations, info), steps = envs.reset(), []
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
    envs, plain = gm.training_env("NN", 2, shaping=False), gym.make_vec("BipartiteMatching-NN-v0", 2)
    policy, (observations, _) = gm.make_policy("maxweight", "NN"), plain.reset(seed=0)
    envs.reset()
    before = -observations @ gm.scenario("NN").costs
    for _ in range(50):
        actions = policy(observations)
        observations, rewards, *_ = plain.step(actions)
        assert envs.step(actions)[1] == pytest.approx((rewards - before) / 5)
        before = rewards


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
