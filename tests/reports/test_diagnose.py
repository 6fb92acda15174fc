"""The mistakes add up to the regret, and are the ones that were made."""

import json
import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sb3_contrib import MaskablePPO

import gym_matching as gm
from gym_matching.baselines import MaxWeight
from gym_matching.envs import wrappers
from tests.helpers.markets import random_market
from tests.helpers.models import models, n_arguments
from tests.helpers.processes import cli
from tests.helpers.reference import FIXTURES, REFERENCE, SMALL, reference_cost


def assert_adds_up(found, scale):
    costs = [mistake.cost for mistake in found.mistakes]
    assert costs == sorted(costs, reverse=True)
    assert sum(costs) == pytest.approx(found.cost - found.optimum, rel=0.01, abs=1e-5 * scale)
    assert found.unexplained == pytest.approx(found.regret - sum(costs))
    assert sum(mistake.share for mistake in found.mistakes) <= 1


@pytest.mark.parametrize(
    ("name", "policy"), [*((name, "h-mwt") for name in SMALL), ("W", "maxweight"), ("N", "longest")]
)
def test_the_parts_add_up_to_the_reference_regret(name, policy):
    found = gm.diagnose(name, policy)
    assert found.regret == pytest.approx(reference_cost(name, policy) - reference_cost(name, "optimal"), abs=0.003)
    assert_adds_up(found, 1)


def test_an_early_cross_match_on_n():
    (mistake,) = gm.diagnose("N", "h-mwt:tau=3").mistakes
    assert (mistake.matched, mistake.held, mistake.cost) == ((("d1", "s2"),), (), pytest.approx(1.163, abs=1e-3))
    assert str(mistake) == "matches d1-s2 too early, mostly at d1 7, s2 7"
    (always,) = gm.diagnose("N", "maxweight").mistakes
    assert (always.share, always.example) == (pytest.approx(0.05), (1, 0, 0, 1))  # Its cross-matches make up δ.


def test_a_stock_that_is_held_costs_what_it_holds():
    optimal = gm.solve("N").policy

    class Hoarder(gm.Policy):
        def decide(self, states):
            return optimal.decide(states - np.minimum(states[:, [1]], states[:, [3]]).clip(max=1) * [0, 1, 0, 1])

    found = gm.diagnose("N", Hoarder("N"))
    assert (found.mistakes[0].matched, found.mistakes[0].held) == ((), (("d2", "s2"),))
    assert found.regret == pytest.approx(3 + 1, abs=1e-4)
    assert_adds_up(found, 1)
    assert "no mistake" in str(gm.diagnose("N", optimal))


@settings(max_examples=8)
@given(models(3), st.sampled_from(["maxweight", "longest"]))
def test_random_models(model, policy):
    found = gm.diagnose(model, policy)
    assert (found.cost, found.optimum) == pytest.approx(
        (gm.exact_cost(model, policy).cost, gm.solve(model).cost), abs=1e-4
    )
    assert_adds_up(found, model.costs.sum())


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_random_markets(seed):
    market = random_market(seed, most=2)
    assert_adds_up(gm.diagnose(market, "longest"), market.dynamics.item_cost * market.rates.sum())


@pytest.mark.parametrize(
    ("model", "policy", "growing", "refused"),
    [
        ("NN", "priority:order=1,3,0,2,4", {"d3", "s3"}, {("d1", "s3"), ("d3", "s1")}),
        ("N", "priority:order=1,2", {"d1", "s1"}, {("d1", "s1")}),
        (
            gm.Market([("a", "s")], {"a": {"rate": 1}}, {"s": {"rate": 2, "patience": 0}}),
            lambda x: 0,
            {"a"},
            {("a", "s")},
        ),
    ],
)
def test_an_unstable_policy_has_its_growing_queues_and_refused_match_named(model, policy, growing, refused):
    found = gm.diagnose(model, policy)
    assert (found.cost, found.regret, found.stable) == (math.inf, math.inf, False)
    assert growing <= set(found.growing)
    assert found.mistakes[0].held[0] in refused
    assert "unstable" in str(found)


@pytest.mark.slow
def test_instability_is_found_at_long_queues_and_on_a_model_too_large_to_solve():
    class Trapped(MaxWeight):
        def decide(self, states):
            return super().decide(states) * (states.sum(axis=1, keepdims=True) < 120)

    assert gm.diagnose("N", Trapped("N")).mistakes[0].what.startswith("refuses")
    assert "demand AB-" in gm.diagnose("Blood", "priority:order=" + ",".join(map(str, range(23)))).growing
    with pytest.raises(gm.TooManyStatesError):
        gm.diagnose("Blood", "maxweight")


def test_an_agent_that_only_its_safeguard_holds():
    found = gm.diagnose(wrappers.Safeguard(gym.make("BipartiteMatching-NN-v0")), lambda x: 0)
    assert "d1" in found.growing
    assert "safeguard" in str(found)


def test_the_discounts_part():
    found = gm.diagnose("N", "maxweight", gamma=0.99)
    assert found.discount_regret == pytest.approx(REFERENCE["discounted_optimum"]["N"]["0.99"] - 17.699, abs=0.005)
    assert "explains 1.333 of the regret, or 10%" in " ".join(str(found).split())
    assert gm.diagnose("Flexible", "dqn").gamma == 0.99
    shaped = gm.diagnose("N", "ppo")
    assert (shaped.gamma, "shaped reward" in " ".join(shaped.notes)) == (None, True)


@pytest.mark.slow
def test_the_discount_is_read_from_a_library_model():
    agent = MaskablePPO("MlpPolicy", gym.make("BipartiteMatching-Rides-v0"), gamma=0.9, seed=0)
    assert gm.diagnose("Rides", agent).discount_cost == pytest.approx(gm.solve("Rides", gamma=0.9).cost)


def test_text_html_json_and_pictures(tmp_path):
    now = json.loads(cli("diagnose", "N", "--policy", "h-mwt:tau=3", "--json", "--plot", tmp_path / "r.png").stdout)
    stored = json.loads((FIXTURES / "diagnose-v1.json").read_text("utf-8"))
    assert (stored.keys() <= now.keys(), now["regret"]) == (True, pytest.approx(stored["regret"], abs=1e-4))
    for key, value in stored["mistakes"][0].items():
        assert now["mistakes"][0][key] == (pytest.approx(value, abs=1e-4) if isinstance(value, float) else value)
    assert (tmp_path / "r.csv").read_text().splitlines()[1].startswith("-7,matches d1-s2 too early")
    assert "<td>matches d1-s2 too early</td>" in cli("diagnose", "N", "--policy", "maxweight", "--html").stdout
    found = gm.diagnose("Rides", "greedy")
    assert sum(row[-1] for row in gm.plots.mistakes(found).rows) == pytest.approx(found.regret, rel=0.02)
    assert gm.plots.mistakes(gm.diagnose("N", lambda x: 0)).columns == ("step", "class", "mean_queue")


def test_names_stay_text():
    name = "<b>$x^{$"
    rename = {"demand_costs": {name: 1, "d2": 3}, "demand_rates": {name: 0.55, "d2": 0.45}}
    found = gm.diagnose(
        gm.Model(**n_arguments(edges=[(name, "s1"), (name, "s2"), ("d2", "s2")], **rename)), "maxweight"
    )
    assert "<b>" not in found._repr_html_()
    assert gm.plots.mistakes(found).image("png")
