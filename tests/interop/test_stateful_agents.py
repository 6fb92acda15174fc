"""Agents are scored by what they do, whatever they read and whatever their wrappers keep."""

import threading
from functools import partial
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3.common.vec_env import DummyVecEnv

import gym_matching as gm
from gym_matching.envs import wrappers
from tests.helpers.logs import log_for
from tests.helpers.policies import last_that_fits

N = "BipartiteMatching-N-v0"
RIDES = "BipartiteMatching-Rides-v0"
both = pytest.mark.parametrize("env_id", [N, RIDES])


def through_a_helper(env):
    def legal():
        return np.flatnonzero(env.unwrapped.action_masks())

    return lambda observation: legal()[-1]


def as_a_library_model(env):
    def predict(observations, deterministic):
        return np.array([through_a_helper(env)(None)] * len(observations)), None

    return SimpleNamespace(predict=predict, observation_space=env.observation_space, action_space=env.action_space)


def assert_costs_the_last_that_fits(env, policy, tolerance=1e-6):
    """On the same arrivals as the plain function, so to many digits."""
    model = env.get_attr("model")[0] if hasattr(env, "get_attr") else env.unwrapped.model
    estimate = gm.evaluate(env, policy, 8_000)
    plain = gm.evaluate(model, gm.as_policy(last_that_fits, model, deterministic=False), 8_000)
    assert estimate.mean == pytest.approx(plain.mean, abs=tolerance)
    assert estimate.mean == pytest.approx(gm.exact_cost(model, last_that_fits).cost, abs=2 * estimate.half_width)


def through_a_container(env):
    held = {"deep": [SimpleNamespace(env=env)]}
    return lambda observation: np.flatnonzero(held["deep"][0].env.unwrapped.action_masks())[-1]


def through_the_state(env):
    return partial(lambda own, observation: last_that_fits(None, own.model.action_masks(own.state)), env.unwrapped)


@pytest.mark.slow
@both
@pytest.mark.parametrize("reach", [through_a_helper, through_a_container, through_the_state, as_a_library_model])
@pytest.mark.parametrize("features", [False, True])
def test_an_agent_that_reads_its_environment_is_played_there(env_id, reach, features):
    env = wrappers.FeatureObservation(gym.make(env_id)) if features else gym.make(env_id)
    env.reset(seed=0)
    policy = gm.as_policy(reach(env), env, observation="bare" if features and reach is through_a_helper else "wrapped")
    assert_costs_the_last_that_fits(env, policy)
    with pytest.raises(gm.PolicyError, match="its environment"):
        gm.exact_cost(env, policy)


def test_a_table_of_small_states_still_has_cached_decisions():
    table = np.zeros((300, 300), int)
    assert gm.as_policy(lambda x: table[int(x[0]), int(x[1])], gym.make(RIDES)).effects.fully_known


class Countdown(gym.Wrapper):
    """A clock that its space does not give away."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (5,))

    def reset(self, **options):
        self.left = 50
        (observation, info) = self.env.reset(**options)
        return np.r_[observation, self.left], info

    def step(self, action):
        self.left = self.left - 1
        (observation, *rest) = self.env.step(action)
        return np.r_[observation, self.left], *rest


CLOCKS = {
    "TimeAwareObservation": (gym.wrappers.TimeAwareObservation, lambda clock: clock),
    "TimeFeatureWrapper": (TimeFeatureWrapper, lambda clock: round(50 * (1 - clock))),
    "its own": (Countdown, lambda clock: 50 - clock),
}


@pytest.mark.slow
@both
@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("vector", [None, gym.vector.SyncVectorEnv, DummyVecEnv])
def test_an_episode_clock_runs_as_in_training_while_the_queues_go_on(env_id, clock, vector):
    wrapper, steps_of = CLOCKS[clock]
    times = []

    def make():
        return wrapper(gym.make(env_id, max_episode_steps=50))

    def agent(observation, action_mask):
        """Beyond the length of an episode it matches nothing."""
        times.append(steps_of(observation[-1]))
        return last_that_fits(observation, action_mask) if times[-1] < 50 else 0

    env = vector([make] * 2) if vector else make()
    policy = gm.as_policy(agent, env, observation="wrapped")
    assert_costs_the_last_that_fits(env, policy)
    assert times[:150] == [*range(50)] * 3
    if env_id == RIDES:
        log = log_for(gm.scenario("Rides"), 0, 300)
        assert gm.replay(env, policy, log).cost == pytest.approx(gm.replay("Rides", last_that_fits, log).cost)


@pytest.mark.parametrize("played", [False, True])
def test_an_observation_outside_its_space_is_reported(played):
    env = gym.wrappers.TransformObservation(gym.make(N), lambda x: x / 3, gym.spaces.Box(0, 1, (4,)))
    policy = gm.as_policy(last_that_fits, env, observation="wrapped", deterministic=not played)
    with pytest.warns(match="outside its space of 0 to 1"):
        assert "outside its space" in gm.evaluate(env, policy, 2_000).note


def test_a_wrapper_that_resets_by_itself_is_refused():
    class Forgiving(gym.Wrapper):
        def step(self, action):
            observation, *rest = self.env.step(action)
            return self.env.reset()[0] if observation.sum() > 20 else observation, *rest

    with pytest.raises(gm.PolicyError, match="reset the environment"):
        gm.evaluate(Forgiving(gym.make(N)), last_that_fits)


@both
def test_threads_take_turns_in_one_environment(env_id):
    env = gym.wrappers.FrameStackObservation(gym.make(env_id, max_episode_steps=20), 2)
    results = []

    def score():
        results.append(gm.evaluate(env, gm.as_policy(last_that_fits, env, observation="wrapped"), 3_200).mean)

    threads = [threading.Thread(target=score) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    score()
    assert results == [results[-1]] * 4
    env.reset(seed=0)
    assert [env.step(0)[3] for _ in range(20)] == [False] * 19 + [True]


class OnlyChoices(gym.Wrapper):
    """Waits by itself until there is something to decide, after a reset too."""

    def reset(self, **options):
        observation, info = self.env.reset(**options)
        if info["action_mask"].sum() == 1:
            observation, *_, info = self.step(0)
        return observation, info

    def step(self, action):
        while True:
            observation, reward, terminated, truncated, info = self.env.step(action)
            action = 0
            if truncated or info["action_mask"].sum() > 1:
                return observation, reward, terminated, truncated, info


@pytest.mark.parametrize("vector", [None, gym.vector.SyncVectorEnv, DummyVecEnv])
def test_a_wrapper_that_skips_forced_waits(vector):
    def make():
        return OnlyChoices(gym.make(RIDES))

    env = vector([make] * 2) if vector else make()
    log = log_for(gm.scenario("Rides"), 0, 600)
    policy = gm.as_policy(last_that_fits, env, observation="wrapped")
    assert gm.replay(env, policy, log).cost == pytest.approx(gm.replay("Rides", last_that_fits, log).cost)
    assert_costs_the_last_that_fits(env, policy, 0.1)  # Its reset takes the first few arrivals.
