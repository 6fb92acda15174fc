"""Naming a policy, and the models and states that it accepts."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings

import gym_matching as gm
from gym_matching.baselines import MaxWeight
from gym_matching.policy import BASELINES
from tests.helpers.markets import pair
from tests.helpers.models import in_unit, models, n_arguments, random_states
from tests.helpers.policies import ShutInTheRush
from tests.helpers.processes import cli


def test_bad_parameters_are_named():
    for name, parameters, message in [
        ("h-mtw", {}, "Did you mean 'h-mwt'"),
        ("h-mwt", {"tua": 1}, "no parameter 'tua'"),
        ("h-mwt", {"tau": -1}, "tau must be"),
        ("h-mwt", {"beta": 0}, "beta must be"),
    ]:
        with pytest.raises(gm.PolicyError, match=message):
            gm.make_policy(name, "N", **parameters)
    with pytest.raises(gm.PolicyError, match="max_matches of at least 2"):
        gm.make_policy("fcfs", gm.Model(**n_arguments(max_matches=1)))


@pytest.mark.usefixtures("in_tmp_path")
def test_version_and_priority_orders():
    assert cli("--version").stdout == f"gym-matching {gm.__version__}\n"
    edges = gm.scenario("N").edges[::-1]
    assert (
        gm.as_policy("Priority:order=2,1,0", "N").order
        == gm.as_policy("priority:order=d2-s2,d1-s2,d1-s1", "N").order
        == edges
    )


@settings(max_examples=10)
@given(models())
def test_decisions_do_not_depend_on_the_unit(model):
    states = random_states(model, 50)
    for unit in 1e-9, 0.3, 1e9:
        scaled = in_unit(model, unit)
        assert (MaxWeight(scaled).match(states) == MaxWeight(model).match(states)).all()
        hmwt = gm.make_policy("h-mwt", scaled, kappa=10 / unit)
        assert (hmwt.match(states) == gm.make_policy("h-mwt", model).match(states)).all()


def test_a_policy_is_refused_in_another_graphs_environment():
    with pytest.raises(gm.PolicyError, match="built for N"):
        MaxWeight("N")([1, 0, 1, 1, 1])
    env = gym.make("BipartiteMatching-v0", model=gm.Model(**n_arguments(edges=n_arguments()["edges"][::-1])))
    with pytest.raises(gm.PolicyError, match="another graph"):
        env.step(MaxWeight("N")(env.reset(seed=0)[0]))


@pytest.mark.parametrize("name", [*BASELINES, "ppo"])
def test_decide_checks_its_states(name):
    for states in np.ones((9, 2), int), np.ones((9, 9), int), -np.ones((9, 6), int):
        with pytest.raises(gm.PolicyError, match="states of 6"):
            gm.make_policy(name, "NN").decide(states)


def test_a_policy_that_reads_the_clock_needs_it_and_a_blind_one_serves_any_period():
    steady = pair({"rate": 4}, {"rate": 4}, period=None)
    for other in steady, pair(period=7):
        with pytest.raises(gm.PolicyError, match="reads the clock"):
            gm.evaluate(other, ShutInTheRush(pair()))
    with pytest.raises(gm.PolicyError, match="needs the phase"):
        ShutInTheRush(pair()).match([1, 1])
    blind = gm.evaluate(pair(), gm.make_policy("greedy", steady), 50_000)
    assert (blind.mean, "other rates" in blind.note) == (gm.evaluate(pair(), "greedy", 50_000).mean, True)


def test_a_name_may_hold_parameters():
    assert gm.make_policy("H_MWT:tau=13", "N", beta=3).note == gm.make_policy("h-mwt", "N", tau=13, beta=3).note
    assert gm.make_policy("h-mwt:tau=13", "N").tau == 13
    with pytest.raises(gm.PolicyError, match="both in the name and as an argument"):
        gm.make_policy("h-mwt:tau=13", "N", tau=3)
