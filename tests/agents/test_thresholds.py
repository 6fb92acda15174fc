"""The search over thresholds: its rule, and what it may know."""

import re

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gym_matching as gm
from gym_matching.agents import load_agent
from gym_matching.agents.start import new_setup
from gym_matching.agents.thresholds import search
from gym_matching.baselines.thresholds import Thresholds
from gym_matching.simulation.trials import common_trials
from tests.helpers.environments import rollout
from tests.helpers.markets import random_market
from tests.helpers.models import models, random_states
from tests.helpers.processes import python
from tests.helpers.reference import reference_cost

QUICK = {"evaluations": 2, "evaluation_steps": 20_000, "trial_steps": 20}


@given(models(), st.integers(0, 10**6))
def test_the_rule_is_the_one_that_is_described(model, seed):
    rng = np.random.default_rng(seed)
    weights = rng.normal(0.3, 1, (len(model.edges), len(model.classes)))
    biases = rng.normal(size=len(model.edges))
    for state in random_states(model, 20, seed):
        left = state.copy()
        for _ in range(model.max_matches):
            scores = np.where(left[model.ends].all(axis=1), biases + weights @ np.log1p(left), -1)
            left[model.ends[scores.argmax()]] -= scores.max() > 0
        expected = state - left if state.sum() <= 16 else gm.make_policy("longest", model).match(state)
        assert (Thresholds(model, weights, biases, 8).match(state) == expected).all()


@settings(max_examples=10)
@given(st.one_of(models(), st.integers(0, 10**6).map(random_market)))
def test_a_trial_shows_the_environments_own_rewards(model):
    policy = gm.make_policy("longest", model)
    env = gym.make("BipartiteMatching-v0", model=model)
    env.unwrapped.np_random = np.random.default_rng([7])
    states, rewards, _ = rollout(env, policy, 199, seed=None)
    trial = common_trials(model, np.zeros(len(model.classes), int), 200, [7])(policy.rule())
    last = policy(states[-1])
    ends = np.r_[0, model.rewards][last] if isinstance(model, gm.Market) else -states[0] @ model.costs
    assert (trial.reward, trial.mean_items) == pytest.approx((rewards.sum() + ends, states.sum(axis=1).mean()))


def test_it_knows_the_graph_and_what_trials_show_and_nothing_else(monkeypatch):
    class OnlyGraph(gm.Model):
        def __init__(self, model):
            names = "name", "demand", "supply", "classes", "edges", "ends", "max_matches"
            vars(self).update({name: getattr(model, name) for name in names})

    def learned(model):
        learner = search.ThresholdSearch(new_setup(model, "thresholds", QUICK | {"steps": 200_000}), 0)
        learner.learn(None, lambda: None)
        return learner.parameters()

    whole = gm.scenario("W")
    expected = learned(whole)
    monkeypatch.setattr(search, "common_trials", lambda model, *rest: common_trials(whole, *rest))
    np.testing.assert_equal(learned(OnlyGraph(whole)), expected)


@pytest.mark.slow
def test_a_short_search_finds_the_optimum_of_n_and_prints_it(tmp_path):
    result = gm.train("N", "thresholds", tmp_path, steps=1.5e7, evaluations=1, shaping=False)
    assert gm.exact_cost("N", tmp_path).cost < 1.005 * reference_cost("N", "optimal")
    assert re.search(r"d1-s2 +from [78] pairs", str(result))
    assert re.search(r"d1-s1 +at once", str(load_agent(tmp_path)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["W", "Rides"])
def test_it_needs_no_torch_and_resumes_exactly(name, tmp_path):
    train = f"gm.train({name!r}, 'thresholds', 'a', steps=9e6, jobs=1, **{QUICK})"
    code = f"import sys, gym_matching as gm; {train}; assert 'torch' not in sys.modules"
    assert python(code, cwd=tmp_path).returncode == 0
    gm.train(name, "thresholds", tmp_path / "b", steps=3e6, **QUICK)
    gm.train(name, out=tmp_path / "b", steps=9e6, resume=True, jobs=2)
    np.testing.assert_equal(load_agent(tmp_path / "a").layers, load_agent(tmp_path / "b").layers)


def test_it_sweeps_and_refuses_settings_without_effect(tmp_path):
    parameters = {"train_steps": 1e5, "population": [4, 6], "evaluations": 1, "evaluation_steps": 2e4}
    rows = gm.sweep("N", tmp_path / "s.csv", algorithms="thresholds", parameters=parameters, steps=2e4, jobs=1).rows
    assert ["rewards alone" in row["note"] for row in rows] == [True, True]
    for setting in {"gamma": 0.9}, {"shaping": True}, {"values": "joint"}:
        with pytest.raises(ValueError, match="has no effect on thresholds"):
            gm.train("N", "thresholds", tmp_path / "run", **setting)
