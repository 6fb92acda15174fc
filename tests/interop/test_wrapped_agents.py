"""Agents behind any wrappers are scored on what they really do."""

import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

import gym_matching as gm
from gym_matching.envs import wrappers
from gym_matching.envs.sb3 import LongRunCostCallback
from gym_matching.simulation.replications import Plan, empty_queues, simulate
from tests.helpers.environments import ID, bare
from tests.helpers.models import n_arguments

N = gm.scenario("N")


class Unknown(gym.Wrapper):
    pass


def by_hand(agent, env, slots=150):
    """The same, from Stable-Baselines3's own loop on an environment with no time limit."""
    env.reset()
    for inner in env.unwrapped.envs:
        inner.unwrapped.np_random = np.random.default_rng([3, 1, 0])
    observation = env.reset()
    memory = None
    costs = [0]
    for _ in range(slots - 1):
        masks = {"action_masks": get_action_masks(env)} if isinstance(agent, MaskablePPO) else {}
        actions, memory = agent.predict(observation, memory, deterministic=True, **masks)
        observation, _, _, infos = env.step(actions)
        costs.append(infos[0]["queue_cost"])
    return np.mean(costs)


def first_replication(policy, slots=150):
    """The mean of c·Q over the first replication's first slots."""
    return simulate(N, policy, empty_queues(N), 3, Plan([slots], may_stop=False)).costs[0, 0]


def shared_history():
    """Copies of this wrapper share one list, so they cannot play side by side."""
    last = [np.zeros(4, np.float32)]

    def change(observation):
        last[0], difference = observation, observation - last[0] * (observation.sum() > 2)
        return difference

    return lambda env: gym.wrappers.TransformObservation(env, change, None)


def trained(env, algorithm=MaskablePPO, policy="MlpPolicy"):
    return algorithm(policy, env, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(64)


@pytest.mark.parametrize(
    ("inner", "outer", "algorithm"),
    [
        (lambda env: gym.wrappers.TransformObservation(env, lambda x: np.minimum(x, 2), None), None, MaskablePPO),
        (lambda env: gym.wrappers.FrameStackObservation(env, 3), None, MaskablePPO),
        (lambda env: gym.wrappers.TransformAction(env, lambda action: action // 2, None), None, MaskablePPO),
        (shared_history(), None, MaskablePPO),
        (Monitor, lambda env: VecFrameStack(env, 3), MaskablePPO),
        (Unknown, None, RecurrentPPO),
    ],
)
def test_an_agent_follows_the_path_of_its_own_loop(inner, outer, algorithm):
    def build(limit):
        env = DummyVecEnv([lambda: inner(gym.make(ID, max_episode_steps=limit))])
        return outer(env) if outer else env

    agent = trained(build(50), algorithm, "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy")
    assert first_replication(gm.as_policy(agent, "N")) == pytest.approx(by_hand(agent, build(-1)))


def rescaled():
    return gym.wrappers.TransformObservation(bare(), np.log1p, None)


@pytest.mark.slow
def test_workers_are_played_through_and_left_alone():
    env = VecNormalize(VecFrameStack(SubprocVecEnv([lambda: Monitor(rescaled())] * 2), 2))
    agent = trained(env)
    moments = pickle.dumps(env.obs_rms)
    states = np.array(env.get_attr("state"))
    cost = first_replication(gm.as_policy(agent, env))
    assert (pickle.dumps(env.obs_rms), env.training) == (moments, True)
    assert (np.array(env.get_attr("state")) == states).all()
    twin = DummyVecEnv([lambda: gym.wrappers.TransformObservation(gym.make(ID), np.log1p, None)])
    twin = VecNormalize(VecFrameStack(twin, 2), training=False)
    twin.obs_rms = env.obs_rms
    assert cost == pytest.approx(by_hand(agent, twin))
    env.close()
    with pytest.raises(gm.ModelError, match="closed"):
        gm.evaluate(env, agent)
    with pytest.raises(gm.PolicyError, match="open and with its wrappers"):
        gm.evaluate("N", agent)


def fullest(observation, action_mask):
    return np.flatnonzero(action_mask)[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: gym.wrappers.NormalizeObservation(Unknown(bare())),
        lambda: Unknown(bare(action_mode="edge")),
        lambda: gym.wrappers.vector.NormalizeObservation(gym.make_vec(ID, 3, max_episode_steps=50)),
        lambda: gym.make_vec(ID, 2, "sync", wrappers=[Unknown]),
        lambda: gym.make_vec(ID, 2, "async", wrappers=[Unknown]),
    ],
)
def test_a_played_function_gets_the_known_cost_and_leaves_no_trace(build):
    def pendant_edges_first(observation, action_mask):
        return (
            fullest(observation, action_mask)
            if len(action_mask) > 4
            else next((a for a in (1, 3, 2) if action_mask[a]), 0)
        )

    env = build()
    twin = build()
    for each in env, twin:
        each.reset(seed=1)
    estimate = gm.evaluate(env, gm.as_policy(pendant_edges_first, env, observation="wrapped"), 16_000)
    assert estimate.mean == pytest.approx(30.9, abs=0.05)
    idle = np.zeros(env.action_space.shape, int)
    np.testing.assert_equal(env.step(idle)[:4], twin.step(idle)[:4])
    env.close()
    twin.close()


def test_an_action_wrapper_counts():
    never = gym.wrappers.TransformAction(bare(), lambda action: 0, None)
    assert gm.evaluate(never, fullest, 100_000).stable is False
    with pytest.raises(gm.PolicyError, match="TransformAction"):
        gm.exact_cost(never, fullest)
    with pytest.warns(match="change actions"):
        gm.as_policy(gm.make_policy("maxweight", "N"), never)


def test_a_function_that_asks_its_environment_for_the_mask():
    env = bare()
    assert gm.evaluate(env, lambda x: fullest(x, env.unwrapped.action_masks()), 16_000).mean == pytest.approx(
        30.9, abs=0.05
    )


def test_a_function_is_told_which_observation_it_gets():
    rule = gm.make_policy("h-mwt", "N")
    features = wrappers.FeatureObservation(bare())
    with pytest.warns(match="gets the bare observation"):
        assert gm.exact_cost(features, lambda x: rule(x)).cost == pytest.approx(17.7359, abs=1e-4)
    with pytest.warns(match="gets the wrapped observation"):
        gm.as_policy(fullest, features)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        exact = gm.exact_cost(rescaled(), lambda seen: rule(np.expm1(seen).round()))
    assert (exact.cost, exact.note) == (pytest.approx(17.7359, abs=1e-4), "it gets the wrapped observation")
    with pytest.warns(match="Unknown changed nothing"):
        assert gm.exact_cost(Unknown(bare()), fullest).cost == pytest.approx(30.9)


def test_a_wrapper_that_ends_episodes_is_refused():
    class Ending(gym.Wrapper):
        def step(self, action):
            observation, reward, _, truncated, info = self.env.step(action)
            return observation, reward, observation.sum() > 20, truncated, info

    with pytest.raises(gm.PolicyError, match="ended the episode"):
        gm.evaluate(Ending(bare()), fullest)


def test_what_cannot_be_checked_is_warned_about(tmp_path):
    agent = trained(gym.wrappers.TransformObservation(bare(), lambda x: np.minimum(x, 999), None))
    agent.save(tmp_path / "a")
    with pytest.warns(match="Cannot check"):
        assert "not checked" in gm.evaluate(bare(), agent.policy, 1_000).note
    for loaded in MaskablePPO.load(tmp_path / "a"), MaskablePPO.load(tmp_path / "a", env=bare()):
        assert "is taken to have been trained on them" in gm.evaluate(bare(), loaded, 1_000).note
    reordered = gm.Model(**n_arguments(demand_costs={"d2": 3, "d1": 1}))
    with pytest.raises(gm.PolicyError, match="another graph"):
        gm.evaluate(reordered, MaskablePPO.load(tmp_path / "a"))


def test_a_normaliser_must_hold_the_statistics_of_training(tmp_path):
    env, fresh = (VecNormalize(DummyVecEnv([bare])) for _ in range(2))
    trained(env).save(tmp_path / "a")
    fresh.reset()
    for _ in range(64):
        fresh.step(np.zeros(1, int))
    with pytest.warns(match="statistics that training ended with"):
        gm.as_policy(MaskablePPO.load(tmp_path / "a"), fresh)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not gm.as_policy(MaskablePPO.load(tmp_path / "a"), env).note
        assert not gm.as_policy(trained(VecNormalize(DummyVecEnv([bare]), norm_obs=False)), "N").note


def test_the_callback_logs_costs_and_leaves_training_as_it_was():
    callback = LongRunCostCallback(every=32, steps=640)
    weights = []
    for each in callback, None:
        env = VecNormalize(VecFrameStack(DummyVecEnv([bare]), 2))
        agent = MaskablePPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(64, each)
        weights.append(agent.policy.parameters_to_vector())
    assert [step for step, _ in callback.history] == [32, 64, 64]
    assert (weights[0] == weights[1]).all()
