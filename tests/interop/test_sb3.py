"""The real Stable-Baselines3 and sb3-contrib, on our environments and as our policies."""

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_masked
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

import gym_matching as gm
from gym_matching.envs import wrappers
from gym_matching.envs.sb3 import MatchingVecEnv
from tests.helpers.environments import rollout

ID = "gym_matching:BipartiteMatching-NNLight-v0"


def make(**settings):
    return gym.make(ID, max_episode_steps=60, **settings)


def assert_scored_as_it_acts(agent, policy, env, **settings):
    """The adapter, on a bare environment, must follow the path that the agent takes in its own."""
    if isinstance(env, VecNormalize):
        env.training = False
    env.seed(3)
    observation = env.reset()
    costs = []
    for _ in range(50):
        masks = {"action_masks": get_action_masks(env)} if isinstance(agent, MaskablePPO) else {}
        observation, rewards, _, infos = env.step(agent.predict(observation, deterministic=True, **masks)[0])
        if rewards[0] or not settings:
            costs.append(infos[0]["queue_cost"])
    _, rewards, infos = rollout(make(**settings).unwrapped, policy, 60, seed=3)
    assert len(costs) > 10
    assert [info["queue_cost"] for info, paid in zip(infos, rewards, strict=True) if paid][: len(costs)] == costs


def trained(env, algorithm=MaskablePPO, policy="MlpPolicy"):
    settings = {"learning_starts": 16} if algorithm is DQN else {"n_steps": 32, "batch_size": 32, "n_epochs": 1}
    return algorithm(policy, env, seed=0, **settings).learn(64)


@pytest.mark.parametrize("algorithm", [PPO, DQN, MaskablePPO])
def test_algorithms_train_with_no_wrapper_and_are_scored(algorithm, tmp_path):
    agent = trained(make(), algorithm)
    evaluate = evaluate_masked if algorithm is MaskablePPO else evaluate_policy
    assert evaluate(agent, Monitor(make()), 1)[0] < 0
    agent.save(tmp_path / "agent")
    for each in (agent, algorithm.load(tmp_path / "agent")):
        assert_scored_as_it_acts(agent, gm.as_policy(each, "NNLight"), agent.get_env())

    def own(observations, action_masks):
        masks = {"action_masks": action_masks} if algorithm is MaskablePPO else {}
        return agent.predict(observations, deterministic=True, **masks)[0]

    batched = gm.as_policy(own, make(), batched=True, invalid_action="clip")
    scored, itself = (gm.evaluate("NNLight", each, 2_000) for each in (agent, batched))
    assert (scored.stable, scored.mean, scored.steps) == (itself.stable, pytest.approx(itself.mean, rel=1e-12), 2_000)


@pytest.mark.parametrize("evaluate", [evaluate_policy, evaluate_masked])
@pytest.mark.parametrize("name", ["h-mwt", "fcfs"])
def test_evaluate_policy_takes_our_policies(evaluate, name):
    env = make_vec_env(make, seed=2)
    policy = gm.make_policy(name, "NNLight")
    assert evaluate(policy, env, 1)[0] == pytest.approx(rollout(make(), policy, 60, seed=2)[1].sum())


def featured():
    return wrappers.FeatureObservation(wrappers.WorkloadShaping(make()))


def native():
    return gym.make_vec(ID, 2, max_episode_steps=60)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: DummyVecEnv([featured]),
        lambda: VecNormalize(DummyVecEnv([make])),
        lambda: VecNormalize(make_vec_env(featured, 2, vec_env_cls=SubprocVecEnv)),
        lambda: VecNormalize(MatchingVecEnv(wrappers.VectorFeatureObservation(native()))),
    ],
)
def test_the_training_transform_is_reproduced_or_refused(build, tmp_path):
    env = build()
    agent = trained(env)
    assert_scored_as_it_acts(agent, gm.as_policy(agent, "NNLight"), env)
    agent.save(tmp_path / "agent")
    loaded = MaskablePPO.load(tmp_path / "agent")
    assert_scored_as_it_acts(agent, gm.as_policy(loaded, env), env)
    for bare in ("NNLight", make()):
        with pytest.raises(gm.PolicyError, match="environment that it was trained on"):
            gm.evaluate(bare, loaded)
    env.close()


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_a_forgotten_vec_normalize_is_refused(algorithm, tmp_path):
    trained(VecNormalize(DummyVecEnv([make])), algorithm).save(tmp_path / "agent")
    with pytest.raises(gm.PolicyError, match="VecNormalize"):
        gm.evaluate(make(), algorithm.load(tmp_path / "agent"))
    with pytest.raises(gm.PolicyError, match=r"VecNormalize\.load"):
        gm.evaluate(VecNormalize(DummyVecEnv([make])), algorithm.load(tmp_path / "agent"))
    with pytest.warns(match="VecNormalize"):
        gm.as_policy(algorithm.load(tmp_path / "agent", env=make()), "NNLight")


def test_a_forgotten_vec_normalize_over_features_is_refused(tmp_path):
    trained(VecNormalize(DummyVecEnv([featured])), DQN).save(tmp_path / "agent")
    with pytest.raises(gm.PolicyError, match="VecNormalize"):
        gm.evaluate(featured(), DQN.load(tmp_path / "agent"))


def test_dict_observations_and_edge_mode():
    agent = trained(wrappers.ActionMaskObservation(featured()), policy="MultiInputPolicy")
    assert_scored_as_it_acts(agent, gm.as_policy(agent, "NNLight"), agent.get_env())
    agent = trained(make(action_mode="edge"))
    assert_scored_as_it_acts(agent, gm.as_policy(agent, "NNLight"), agent.get_env(), action_mode="edge")


def test_a_wrapper_of_the_users_own_or_its_transform():
    agent = trained(gym.wrappers.TransformObservation(make(), np.sqrt, None))
    assert_scored_as_it_acts(agent, gm.as_policy(agent, "NNLight"), agent.get_env())
    assert_scored_as_it_acts(agent, gm.as_policy(agent, "NNLight", transform=np.sqrt), agent.get_env())
    with pytest.raises(gm.PolicyError, match="VecFrameStack"):
        gm.exact_cost("NNLight", trained(VecFrameStack(DummyVecEnv([make]), 2)))
    with pytest.raises(gm.PolicyError, match="another graph"):
        gm.evaluate("W", agent)
