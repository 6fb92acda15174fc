"""`evaluate` agrees with reference values, in any units and on any number of cores."""

import numpy as np
import pytest

import gym_matching as gm
from gym_matching.baselines import MaxWeight
from gym_matching.simulation import methods, replications
from tests.helpers.models import in_unit, random_arguments
from tests.helpers.reference import SMALL, reference_cost


@pytest.mark.parametrize("policy", ["h-mwt", "maxweight", "longest", "priority", "fcfs"])
@pytest.mark.parametrize("name", SMALL)
def test_estimates_agree_with_the_reference(name, policy):
    estimate = gm.evaluate(name, policy)
    assert estimate.stable is True
    assert abs(estimate.mean - reference_cost(name, policy)) < 2 * estimate.half_width + 1e-4
    assert estimate.half_width < (0.02 if policy == "h-mwt" else 0.2)


@pytest.mark.parametrize("policy", ["h-mwt", "flow"])
def test_queue_means_and_match_rates(policy):
    """On a tree, the rates alone fix the matches on each edge."""
    model = gm.scenario("NNLight")
    estimate = gm.evaluate(model, policy)
    assert estimate.match_rates == pytest.approx([7 / 24, 5 / 24, 1 / 4, 1 / 12, 1 / 6], abs=2e-3)
    assert model.costs @ (estimate.queue_means + model.rates) == pytest.approx(estimate.mean)
    assert estimate == gm.evaluate(model, policy) != gm.evaluate(model, policy, seed=1)


def test_uncached_simulation_agrees_with_the_exact_cost_under_joint_arrivals(monkeypatch):
    model = gm.Model(**random_arguments(3, 3, 3, 1, joint=True))
    monkeypatch.setattr(methods, "_MOST_CACHED_EVENTS", 0)
    estimate = gm.evaluate(model, "h-mwt", 500_000)
    assert abs(estimate.mean - gm.exact_cost(model, "h-mwt").cost) < 2 * estimate.half_width < 0.1


def test_the_control_variates_are_unbiased_in_a_large_model():
    model = gm.Model(**random_arguments(0, 10, 10, 40))
    run = replications.simulate(
        model, MaxWeight(model), replications.empty_queues(model), 9, replications.Plan([40_000], 2_000)
    )
    estimate = gm.evaluate(model, "maxweight", 300_000)
    plain = run.costs[0] + model.costs @ model.rates
    assert abs(estimate.mean - plain.mean()) < 2 * estimate.half_width + plain.std()


@pytest.mark.parametrize("policy", ["h-mwt", "flow", "ppo"])
def test_any_number_of_cores_gives_the_same_digits(policy):
    assert gm.evaluate("NNLight", policy, 1e6, jobs=1) == gm.evaluate("NNLight", policy, 1e6, jobs=3)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_every_cost_scales_with_its_unit(unit):
    model = gm.scenario("W")
    scaled = in_unit(gm.scenario("W"), unit)
    assert gm.solve(scaled).cost / unit == pytest.approx(gm.solve(model).cost, rel=1e-7)
    assert gm.relax(scaled).lower_bound / unit == pytest.approx(gm.relax(model).lower_bound, rel=1e-12)
    ours, theirs = (gm.evaluate(each, "maxweight-arrival", 1e5) for each in (scaled, model))
    assert (ours.mean / unit, ours.half_width / unit) == pytest.approx((theirs.mean, theirs.half_width), rel=1e-6)
    table = str(gm.benchmark(scaled, steps=1e5, baselines=["h-mwt", "maxweight"]))
    assert f"2.2087e{round(np.log10(unit)) + 1:+03d}"[:4] in table
    assert "0.000 " not in table
    assert "kappa is per unit" in table.lower()


def test_waits_follow_the_closed_form():
    """Under MaxWeight on N, only d2 and s1 wait, in a geometric queue of mean p₊/δ = 4.5."""
    assert gm.evaluate("N", "maxweight").mean_waits == pytest.approx([0, 4.5 / 0.45, 4.5 / 0.5, 0], abs=1e-4)
    assert "demand d2" in str(gm.benchmark("N", steps=1e5, baselines=["fcfs"], waits=True))
