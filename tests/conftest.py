"""Settings and fixtures for all the tests."""

import pytest
from hypothesis import HealthCheck, settings

import gym_matching as gm
from tests.helpers.logs import log_for

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=700)
settings.load_profile("seeded")


@pytest.fixture
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def log():
    return log_for(gm.scenario("Rides"), 0, 500, slower=10)
