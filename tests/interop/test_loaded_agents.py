"""A Stable-Baselines3 agent that left its environment: what is refused, what is doubted, and what passes."""

import warnings

import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import gym_matching as gm
from gym_matching.agents import load_agent
from tests.helpers.environments import bare


def learner(env):
    return MaskablePPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, seed=0)


def normalised():
    return VecNormalize(DummyVecEnv([bare]))


def test_weights_without_their_statistics_are_refused_or_doubted(tmp_path):
    path = tmp_path / "agent.zip"
    env = normalised()
    agent = learner(env).learn(64).learn(64)
    agent.save(path)

    def given_weights(env):
        other = learner(env)
        other.set_parameters(path)
        return other

    for lost in (
        given_weights(normalised()),
        MaskablePPO.load(path, env=bare(), force_reset=False),
        MaskablePPO.load(path, env=normalised(), force_reset=False),
        MaskablePPO.load(path, env=normalised()),
    ):
        with pytest.raises(gm.PolicyError, match="VecNormalize"):
            gm.as_policy(lost, "N")
    for doubtful in given_weights(bare()), MaskablePPO.load(path, env=bare()):
        with pytest.warns(match="Cannot check"):
            assert any("not checked" in each for each in gm.evaluate("N", doubtful, 320, jobs=1).warnings)
    with warnings.catch_warnings(action="error"):
        for right in agent, MaskablePPO.load(path), given_weights(env), learner(env):
            assert not gm.as_policy(right, env).doubt
    agent.set_env(DummyVecEnv([bare]), force_reset=False)
    with pytest.raises(gm.PolicyError, match="other observations"):
        gm.as_policy(agent, "N")


def test_an_agent_of_the_bare_environment_draws_no_warning(tmp_path):
    agent = learner(bare()).learn(64)
    agent.save(tmp_path / "agent")
    expected = gm.evaluate("N", agent, 320, jobs=1)
    for options in {}, {"env": bare()}, {"env": bare(), "force_reset": False}:
        with warnings.catch_warnings(action="error"):
            result = gm.evaluate("N", MaskablePPO.load(tmp_path / "agent", **options), 320, jobs=1)
        assert (result.mean, result.warnings) == (expected.mean, expected.warnings)


@pytest.mark.slow
def test_a_moved_agent_says_whose_features_it_gets(tmp_path):
    own, other = (gm.scenario("NN", delta=delta) for delta in (0.1, 0.05))
    agent = learner(gm.training_env(own, 2, library="sb3")).learn(64)
    agent.save(tmp_path / "agent")
    envs = gm.training_env(other, 2, library="sb3")
    assert "feature" not in gm.as_policy(agent, own).note
    for kept in agent, gm.as_policy(agent, own):
        assert f"keeps the features that were built for {own.name}" in gm.evaluate(other, kept, 320, jobs=1).note
    rebuilt = MaskablePPO.load(tmp_path / "agent", env=envs)
    assert f"features were rebuilt for {other.name}" in gm.as_policy(rebuilt, envs).doubt
    assert "keeps the features" in gm.evaluate(other, gm.make_policy("ppo", "NN"), 320, jobs=1).note


@pytest.mark.parametrize("algorithm", [MaskablePPO, PPO, A2C, DQN])
def test_a_saved_zip_is_refused_with_python_that_scores_it(algorithm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    algorithm("MlpPolicy", bare()).save("mine")
    for use in (
        lambda: gm.evaluate("N", "mine"),
        lambda: gm.sweep("N", "grid.csv", policies="mine.zip"),
        lambda: gm.train("N", out="mine", resume=True),
        lambda: load_agent(tmp_path),
    ):
        with pytest.raises(gm.PolicyError, match="Stable-Baselines3 saved") as refusal:
            use()
    _, code = str(refusal.value).split("\n\n")
    names = {}
    exec(code.replace("env, agent", "env, agent, 64, jobs=1"), names)
    assert type(names["agent"]) is algorithm
