"""A result says when a wrapper changed the problem, and only then."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnvWrapper, VecMonitor

import gym_matching as gm
from gym_matching.envs import wrappers
from tests.helpers.environments import ID, bare

STEPS = 1_000
ACTIONS = len(gm.scenario("N").matchings)


def fullest(observation, action_mask):
    return np.flatnonzero(action_mask)[-1]


def scored(env, function=fullest, observation="wrapped"):
    return gm.evaluate(env, gm.as_policy(function, env, observation=observation), STEPS, jobs=1)


class Drops(gym.Wrapper):
    """It drops one action in `every`. The trial is too short to see one in 700."""

    def __init__(self, env, every=700):
        super().__init__(env)
        self.every = every
        self.count = 0

    def step(self, action):
        self.count += 1
        return self.env.step(action if self.count % self.every > 3 or self.count < 4 else 0)


class Repeats(gym.Wrapper):
    def step(self, action):
        self.env.step(0)
        return self.env.step(action)


class Overrides(gym.Wrapper):
    limit = 4

    def step(self, action):
        return self.unwrapped.step(0 if self.unwrapped.state.sum() == self.limit else action)


class OverridesUnseenStates(Overrides):
    def step(self, action):
        return self.env.step(0 if self.unwrapped.state.sum() > 5_000 else action)


class VectorDrops(gym.vector.VectorActionWrapper):
    def actions(self, actions):
        return np.where(self.unwrapped.state.sum(axis=1) == 4, 0, actions)


class VecDrops(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_async(self, actions):
        self.venv.step_async(actions * (np.sum(self.venv.get_attr("state"), axis=1) != 4))

    def step_wait(self):
        return self.venv.step_wait()


class Passes(gym.Wrapper):
    pass


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: Passes(Monitor(Drops(Passes(bare())))), "Drops"),
        (lambda: Repeats(bare()), "Repeats"),
        (lambda: Overrides(Passes(bare())), "Overrides"),
        (lambda: Drops(gym.make("DynamicMatching-Pool-v0"), every=9), "Drops"),
        (lambda: VectorDrops(gym.make_vec(ID, 2)), "VectorDrops"),
        (lambda: VecDrops(VecMonitor(DummyVecEnv([bare]))), "VecDrops"),
        (lambda: wrappers.Safeguard(bare(), limit=1), "Safeguard"),
    ],
)
def test_the_wrapper_that_changes_actions_is_named(build, name):
    result = scored(build())
    assert result.faced_another_problem
    (warning,) = [each for each in result.warnings if "wrapper" in each]
    assert f"wrapper {name} " in warning


def test_a_rare_change_counts_for_an_agent_that_takes_the_bare_observation():
    assert scored(wrappers.FeatureObservation(Drops(bare())), observation="bare").faced_another_problem


def reversed_actions():
    return gym.wrappers.TransformAction(bare(), lambda action: ACTIONS - action, gym.spaces.Discrete(ACTIONS, start=1))


def scores_as_actions():
    env = bare()
    space = gym.spaces.Box(0, ACTIONS, (ACTIONS,))
    return gym.wrappers.TransformAction(env, lambda scores: (scores * env.unwrapped.action_masks()).argmax(), space)


@pytest.mark.parametrize(
    ("build", "function"),
    [
        (reversed_actions, lambda observation, action_mask: ACTIONS - fullest(observation, action_mask)),
        (scores_as_actions, lambda observation: np.arange(1, ACTIONS + 1, dtype=np.float32)),
        (lambda: OverridesUnseenStates(bare()), fullest),
        (lambda: Passes(gym.wrappers.ClipReward(gym.make(ID, max_episode_steps=30), -1, 0)), fullest),
    ],
)
def test_a_wrapper_that_leaves_the_problem_alone_is_not_named(build, function):
    result = scored(build(), function)
    assert "wrapper" not in result.note
    assert result.mean == scored(Passes(bare())).mean


def test_the_safeguard_of_training_env_belongs_to_the_agent():
    result = scored(gm.training_env("N", 8, limit=1))
    assert result.leans_on_safeguard
    assert not result.faced_another_problem


def test_a_result_says_that_it_left_a_wrapper_out():
    own = gm.make_policy("maxweight", "N")
    for policy in own, "maxweight":
        with pytest.warns(match="acts on the queues"):
            assert "without the wrapper Drops" in gm.evaluate(Drops(bare(), 9), policy, STEPS, jobs=1).note
    assert not own.doubt
    agent = gm.as_policy(fullest, Passes(bare()))
    with pytest.warns(match="changed nothing"):
        assert "leaves out Passes" in gm.exact_cost("N", agent).note
    assert "leaves out" not in gm.evaluate("N", agent, STEPS, jobs=1).note
