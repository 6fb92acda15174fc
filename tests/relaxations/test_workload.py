"""The workload relaxation, its value function and its assumptions."""

import numpy as np
import pytest
from hypothesis import assume, given

import gym_matching as gm
from gym_matching.baselines import HMWT
from gym_matching.relaxations.assumptions import check_assumptions
from gym_matching.relaxations.workload import bottleneck, tight_workloads
from tests.helpers.models import complete_model, graph_model, models, n_arguments, random_states
from tests.helpers.reference import REFERENCE, SMALL


@pytest.mark.parametrize("name", SMALL)
def test_relaxation_agrees_with_the_reference(name):
    bounds = gm.relax(name)
    expected = dict(REFERENCE["scenarios"][name]["relaxation"])
    assert list(bounds.bottleneck) == expected.pop("bottleneck")
    assert {key: getattr(bounds, key) for key in expected} == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("sample", REFERENCE["NN_h_mwt_decisions"])
def test_h_its_gradient_and_the_decision_agree_with_the_reference(sample):
    policy = HMWT("NN")
    assert policy.value.h(sample["x"]) == pytest.approx(sample["h"], abs=1e-4)
    assert policy.value.gradient(sample["x"]) == pytest.approx(sample["gradient"], abs=1e-4)
    assert policy.match(sample["x"]).tolist() == sample["u"]


@given(models())
def test_h_hat_solves_equation_34(model):
    r = gm.relax(model)
    step = 1e-4
    assume(r.bottleneck)
    w = np.r_[np.linspace(-0.9, -0.1, 5) * r.tau_star, 0.5, 3, 20]
    low, mid, high = (HMWT(model).value.h_hat(w + shift) for shift in (-step, 0, step))
    left = -r.delta * (high - low) / (2 * step) + r.variance / 2 * (high - 2 * mid + low) / step**2
    assert left == pytest.approx(r.eta_diffusion - np.maximum(r.c_plus * w, -r.c_minus * w), abs=5e-3)


@given(models())
def test_the_gradient_is_the_derivative_of_h(model):
    assume(gm.relax(model).bottleneck)
    value = HMWT(model).value
    steps = 1e-6 * np.eye(len(model.classes))
    for x in random_states(model, 5, most=30) + 0.137:
        assert value.gradient(x) == pytest.approx((value.h(x + steps) - value.h(x - steps)) / 2e-6, rel=1e-4, abs=0.02)


@given(models())
def test_eta_hat_is_the_least_cost_of_a_threshold(model):
    workload = bottleneck(model)
    assume(workload)
    split = len(model.demand)
    moves = workload.xi[:split, None] + workload.xi[split:]
    up = model.joint[moves == 1].sum()
    down = model.joint[moves == -1].sum()
    height = np.arange(3000)
    distribution = np.convolve((1 - up / down) * (up / down) ** height, [down, 1 - up - down, up])
    levels = np.arange(-1, 3001) - np.arange(-3, 60)[:, None]
    costs = np.maximum(workload.c_plus * levels, -workload.c_minus * levels) @ distribution
    assert gm.relax(model).eta_hat == pytest.approx(costs.min())


def test_a_complete_graph_has_no_bottleneck():
    model = complete_model()
    bounds = gm.relax(model)
    assert (bounds.bottleneck, bounds.eta_hat, bounds.lower_bound) == ((), 0, pytest.approx(3.9))
    assert HMWT(model).match([2, 1, 0, 3]).tolist() == [2, 1, 0, 3]
    assert gm.evaluate(model, "h-mwt", 100_000).mean == pytest.approx(3.9)
    assert gm.solve(model).cost == pytest.approx(3.9)
    assert check_assumptions(model).a1 is None


def test_tight_sets_and_assumptions():
    assert [each.names for each in tight_workloads(gm.scenario("W"))] == [("d1",), ("d3",)]
    assert [each.names for each in tight_workloads(gm.scenario("NN"))] == [("d3",)]
    assumptions = {name: check_assumptions(gm.scenario(name)) for name in ("NN", "W", "Blood")}
    assert [(each.a1, each.a3) for each in assumptions.values()] == [(True, True), (False, True), (False, True)]
    assert "no guarantee" in assumptions["W"].explanation[-1]
    arrivals = {("d1", "s1"): 0.4, ("d2", "s2"): 0.5, ("d2", "s1"): 0.05, ("d1", "s2"): 0.1}
    model = gm.Model(**n_arguments(demand_rates=None, supply_rates=None, arrivals=arrivals))
    assert check_assumptions(model).a3


def test_a3_fails_when_no_cross_pair_arrives():
    arrivals = {("d1", "s3"): 2, ("d1", "s2"): 2, ("d2", "s2"): 3, ("d3", "s1"): 2, ("d1", "s1"): 0.1}
    model = gm.Model(
        gm.scenario("NN").edges, {"d1": 1, "d2": 1, "d3": 1}, {"s1": 1, "s2": 1, "s3": 1}, arrivals=arrivals
    )
    assert gm.relax(model).bottleneck == ("d3",)
    assert check_assumptions(model).a3 is False


def test_h_mwt_names_the_assumption_that_a_chain_breaks():
    model = graph_model(20, lambda i, j: j >= i - 1, cost=lambda i: 1 + i % 3)
    assert "(A1)" in gm.evaluate(model, "h-mwt", 1e6).note
    assert gm.evaluate(model, "h-mwt:beta=20", 1e6).stable is True
