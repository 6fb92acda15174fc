"""Lifting an id's time limit for a log, which depends on how Gymnasium's `make` and `make_vec` are written."""

import warnings

import gymnasium as gym
import pytest

import gym_matching as gm
from gym_matching.envs import EPISODE_STEPS, registration
from tests.helpers.logs import log_for

RIDES = "BipartiteMatching-Rides-v0"


def test_this_gymnasium_lets_a_log_lift_the_time_limit():
    assert registration.time_limit_spares_logs(), (
        f"In Gymnasium {gym.__version__}, make or make_vec no longer reads max_episode_steps with its arguments in "
        "the local variable env_spec_kwargs. Update _RegisteredSpec in gym_matching/envs/registration.py."
    )


@pytest.fixture
def changed_gymnasium(monkeypatch):
    """The limit is read somewhere that `_RegisteredSpec` does not recognise."""
    make = gym.make
    make_vec = gym.make_vec
    monkeypatch.setattr(gym, "make", lambda *args, **kwargs: make(*args, **kwargs))
    monkeypatch.setattr(gym, "make_vec", lambda *args, **kwargs: make_vec(*args, **kwargs))
    registration.time_limit_spares_logs.cache_clear()
    yield
    registration.time_limit_spares_logs.cache_clear()


@pytest.mark.usefixtures("changed_gymnasium")
def test_a_log_that_would_be_truncated_gets_a_warning(log):
    long_log = log_for(gm.scenario("Rides"), 0, EPISODE_STEPS + 50)
    for make in gym.make, gym.make_vec:
        with pytest.warns(match="max_episode_steps=-1"):
            make(RIDES, log=long_log)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message="This log has")
        gym.make(RIDES, log=log)
