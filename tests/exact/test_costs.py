"""The exact long-run cost of a policy, and the policies that have none."""

import numpy as np
import pytest

import gym_matching as gm
from gym_matching.baselines import MaxWeight, Priority
from gym_matching.simulation.recovery import recovers
from tests.helpers.markets import impatient_callers, pair
from tests.helpers.models import graph_model, n_arguments
from tests.helpers.policies import DETERMINISTIC
from tests.helpers.reference import REFERENCE, SMALL, reference_cost


@pytest.mark.parametrize("policy", DETERMINISTIC)
@pytest.mark.parametrize("name", SMALL)
def test_exact_costs_agree_with_the_reference(name, policy):
    exact = gm.exact_cost(name, policy)
    assert exact.cost == pytest.approx(reference_cost(name, policy), abs=1e-3)
    assert 0 < exact.truncated_mass <= 1e-12


@pytest.mark.parametrize(("tau", "cost"), REFERENCE["NN_h_mwt_by_threshold"].items())
def test_sweep_over_the_threshold(tau, cost):
    assert gm.exact_cost("NN", gm.make_policy("h-mwt", "NN", tau=int(tau))).cost == pytest.approx(cost, abs=1e-3)


@pytest.mark.parametrize(("delta", "expected"), REFERENCE["NN_h_mwt_by_delta"].items())
def test_sweep_over_delta(delta, expected):
    model = gm.scenario("NN", float(delta))
    assert gm.relax(model).eta_hat == pytest.approx(expected["eta_hat"], abs=1e-4)
    assert gm.exact_cost(model, "h-mwt").cost == pytest.approx(expected["h-mwt"], abs=1e-3)


class StopsFarOut(MaxWeight):
    """Stable until 30 pairs wait, which on NNLight is too rare for a simulation to see."""

    def decide(self, states):
        return super().decide(states) * (states.sum(axis=1, keepdims=True) <= 60)


@pytest.mark.slow
def test_instability_at_long_queues_is_found_and_named():
    assert gm.evaluate("NNLight", StopsFarOut("NNLight"), 100_000).stable
    with pytest.raises(gm.UnstablePolicyError, match="grow once they reach") as caught:
        gm.exact_cost("NNLight", StopsFarOut("NNLight"))
    assert 60 <= sum(caught.value.state) <= 62
    assert not recovers(gm.scenario("NNLight"), StopsFarOut("NNLight"))
    assert recovers(gm.scenario("NNLight"), MaxWeight("NNLight"))


@pytest.mark.parametrize(
    "policy", [lambda x: 0, Priority("NN", [("d1", "s3"), ("d3", "s1"), ("d2", "s2"), ("d1", "s2")])]
)
def test_an_unstable_policy_has_no_exact_cost(policy):
    with pytest.raises(gm.UnstablePolicyError, match="unstable"):
        gm.exact_cost("NN", policy)


def test_refusals():
    with pytest.raises(gm.TooManyStatesError, match=r"more than 1,000 states.*gm\.evaluate"):
        gm.exact_cost("NN", "h-mwt", max_states=1_000)
    with pytest.raises(gm.PolicyError, match="memory or chance"):
        gm.exact_cost("N", "fcfs")
    for model, limit in (("Blood", {}), (gm.scenario("NN", 1e-5), {}), ("NNLight", {"max_states": 6_000})):
        with pytest.raises(gm.TooManyStatesError, match="lower_bound"):
            gm.solve(model, **limit)


def test_a_policy_that_never_empties_its_queues():
    class Hoards(MaxWeight):
        def decide(self, states):
            return super().decide(np.maximum(states - [2, 0, 2, 0], 0))

    assert gm.exact_cost("N", Hoards("N")).cost == pytest.approx(30.9 + 2 * (1 + 3), abs=1e-3)


def test_one_match_a_slot_is_explained_wherever_a_cost_is_asked_for(tmp_path):
    model = gm.Model(**n_arguments(max_matches=1))
    for ask in gm.solve, lambda each: gm.exact_cost(each, "maxweight"), lambda each: gm.train(each, "ppo", tmp_path):
        with pytest.raises(gm.UnstablePolicyError, match="max_matches=1"):
            ask(model)
    assert "max_matches=1" in str(gm.benchmark(model))
    complete = gm.solve(graph_model(2, lambda i, j: True, max_matches=1))
    assert (complete.cost, complete.note) == (pytest.approx(2), "")


@pytest.mark.parametrize("market", [pair(), impatient_callers(2)])
def test_the_exact_methods_refuse_and_say_what_to_use(market):
    for ask in (
        lambda: gm.solve(market),
        lambda: gm.exact_cost(market, "greedy"),
        lambda: gm.diagnose(market, "greedy"),
        lambda: gm.benchmark(market, solve=True),
    ):
        with pytest.raises(gm.ModelError, match=r"steady rates and exponential patience.* evaluate"):
            ask()
