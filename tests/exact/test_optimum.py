"""The optimal policy of a model, against the reference values and plain value iteration."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings

import gym_matching as gm
from gym_matching.exact import truncated
from gym_matching.exact.optima import stored_optimum
from gym_matching.simulation.recovery import recovers
from tests.helpers.environments import rollout
from tests.helpers.models import models, n_arguments
from tests.helpers.policies import DETERMINISTIC
from tests.helpers.reference import SMALL, reference_cost


@pytest.mark.parametrize("name", SMALL)
def test_optima_agree_with_the_reference_and_the_stored_optima(name):
    solution = gm.solve(name)
    assert solution.cost == pytest.approx(reference_cost(name, "optimal"), abs=0.005)
    assert solution.cost == pytest.approx(stored_optimum(gm.scenario(name)), abs=2e-4)
    assert gm.evaluate(name, solution.policy).mean == pytest.approx(solution.cost, abs=0.02)


@pytest.mark.slow
def test_the_iterative_solver_agrees_with_the_reference(monkeypatch):
    monkeypatch.setattr("gym_matching.support.markov.linear._THIN", 0)
    monkeypatch.setattr("gym_matching.support.markov.linear.splu", None)
    assert gm.solve("NNLight").cost == pytest.approx(reference_cost("NNLight", "optimal"), abs=1e-3)


@pytest.mark.parametrize("rate", [0.52, 0.55, 0.7])
def test_on_the_n_graph_the_optimum_is_the_lower_bound(rate):
    model = gm.Model(**n_arguments(demand_rates={"d1": rate, "d2": 1 - rate}, supply_costs={"s1": 1, "s2": 1}))
    assert gm.solve(model).cost == pytest.approx(gm.relax(model).lower_bound, abs=1e-5)


def test_the_optimal_policy_runs_like_any_other():
    policy = gm.solve("W").policy
    observations, _, _ = rollout(gym.make("BipartiteMatching-W-v0", invalid_action="raise"), policy, 500)
    assert observations.max() < 60
    assert recovers(gm.scenario("W"), policy)


@pytest.mark.slow
@settings(max_examples=25)
@given(models(3))
def test_bounds_optimum_and_baselines_are_in_order(model):
    bounds = gm.relax(model)
    optimum = gm.solve(model).cost
    assert bounds.eta_hat <= bounds.lower_bound + 1e-9
    assert bounds.lower_bound <= optimum + 1e-6
    for name in DETERMINISTIC:
        try:
            assert optimum <= gm.exact_cost(model, name).cost + 1e-6
        except gm.UnstablePolicyError:
            assert name in ("priority", "h-mwt")
    for name in ("fcfs", "flow", "maxweight-arrival", "random"):
        estimate = gm.evaluate(model, name, 100_000)
        assert optimum <= estimate.mean + 3 * estimate.half_width + 1e-6


def value_iteration(model, most):
    """Relative value iteration over every queue of up to `most` pairs. An arrival beyond that is lost."""
    split = len(model.demand)
    dynamics = model.dynamics
    grid = np.indices([most + 1] * len(model.classes)).reshape(len(model.classes), -1).T
    queues = grid[(grid[:, :split].sum(axis=1) == grid[:, split:].sum(axis=1)) & (grid[:, :split].sum(axis=1) <= most)]
    number = {tuple(queue): k for k, queue in enumerate(queues.tolist())}
    options = np.array(
        [[number.get(tuple(left), -1) for left in (x - model.matchings).tolist()] for x in dynamics.after(queues)]
    ).reshape(len(queues), len(dynamics), -1)
    values = np.zeros(len(queues))
    for _ in range(600):
        best = np.r_[values, np.inf][options].min(axis=2)
        updated = queues @ model.costs + np.where(np.isinf(best), values[:, None] + 500, best) @ dynamics.probabilities
        values = updated - updated[0]
    return updated[0] + model.costs @ model.rates


def test_the_optimum_agrees_with_value_iteration():
    edges = gm.scenario("W").edges
    supply = {"s1": 1, "s2": 1.5}
    model = gm.Model(
        edges, {"d1": 9, "d2": 1, "d3": 6}, supply, {"d1": 2, "d2": 6, "d3": 2}, {"s1": 1, "s2": 1}, max_matches=2
    )
    assert gm.solve(model).cost == pytest.approx(value_iteration(model, 11), abs=1e-3)
    assert gm.solve(model).cost < gm.exact_cost(model, "maxweight").cost - 0.01


def test_solve_gives_the_same_digits_on_any_number_of_cores():
    one, three = (gm.solve("W", jobs=jobs) for jobs in (1, 3))
    assert (one.cost, one.states) == (three.cost, three.states)


def test_the_solver_says_when_it_stops_early(monkeypatch):
    greedy = truncated.TruncatedProblem.compute_greedy
    monkeypatch.setattr(truncated.TruncatedProblem, "compute_greedy", lambda *given: greedy(*given) + 1)
    stages = []
    with pytest.warns(match="iteration limit"):
        assert "iteration limit" in str(gm.solve("N", progress=stages.append).note)
    assert "round 1" in stages[1]
