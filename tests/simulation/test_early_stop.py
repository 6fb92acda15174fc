"""A slow policy is stopped early if its queues grow, and is otherwise left alone."""

import numpy as np
import pytest

import gym_matching as gm
from gym_matching.simulation import early_stop, replications, shortened
from gym_matching.simulation.drift import grows_without_bound


class InPython(gm.Policy):
    """A baseline without its compiled rule."""

    verified_deterministic = True

    def __init__(self, model, name):
        super().__init__(model)
        self.baseline = gm.as_policy(name, model)

    def decide(self, states):
        return self.baseline.decide(states)


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(early_stop, "_MANY_STATES", 10)


def test_growth_is_found_long_before_the_queues_run_away(eager):
    fractions = []
    estimate = gm.evaluate("N", InPython("N", "h-mwt:tau=1e30"), progress=fractions.append, jobs=1)
    assert estimate.stable is False
    assert fractions[-1] < 0.01


@pytest.mark.parametrize("tau", [100, 600])
def test_a_large_reserve_keeps_its_estimate(eager, monkeypatch, tau):
    policy = InPython("N", f"h-mwt:tau={tau}")
    watched = gm.evaluate("N", policy, 3_000_000, jobs=1)
    monkeypatch.setattr(early_stop, "_MANY_STATES", np.inf)
    assert watched.stable is not False
    assert watched == gm.evaluate("N", policy, 3_000_000, jobs=1)


def test_a_reserve_beyond_very_long_queues_is_not_taken_for_growth():
    model = gm.scenario("N")
    assert not grows_without_bound(model, gm.make_policy("h-mwt", model, tau=20_000), np.zeros(4, np.int64))


def test_progress_does_not_fall_when_the_cache_overflows(monkeypatch):
    monkeypatch.setattr(replications, "_MOST_CACHED_STATES", 250)
    fractions = []
    gm.evaluate("NN", "maxweight", 1_000_000, progress=fractions.append, jobs=1)
    assert fractions == sorted(fractions)
    assert fractions[-1] == pytest.approx(1)


def test_a_new_start_shares_out_the_progress_that_is_left():
    fractions = []
    report = replications.never_backwards(fractions.append)
    for fraction in 0.2, 0.5, 0.1, 1:
        report(fraction)
    assert fractions == pytest.approx([0.2, 0.5, 0.55, 1])


@pytest.mark.slow
def test_a_benchmark_shortens_only_an_agent_with_very_many_states(monkeypatch):
    agent = gm.make_policy("maxweight", "N").__call__
    full = gm.benchmark("N", {"mine": agent}, baselines=[], jobs=1)["mine"]
    assert full == gm.evaluate("N", agent, jobs=1)
    for name, value in ("_STATES_AT_START", 5), ("_STATES_AT_END", 5), ("_SHORT_STEPS", 1_600):
        monkeypatch.setattr(shortened, name, value)
    short = gm.benchmark("N", {"mine": agent}, baselines=[], jobs=1)["mine"]
    assert short.steps == 1_600
    assert "so it ran 1,600 slots" in short.note
