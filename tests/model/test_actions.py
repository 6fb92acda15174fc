"""The numbering of the actions, and the search for the best matching."""

import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import LinearConstraint, milp

import gym_matching as gm
from gym_matching.relaxations.workload import cross_edges
from tests.helpers.brute_force import all_matchings
from tests.helpers.models import models, random_arguments, random_states
from tests.helpers.reference import REFERENCE, SMALL


@pytest.mark.parametrize("name", SMALL)
def test_number_of_actions(name):
    assert len(gm.scenario(name).matchings) == REFERENCE["scenarios"][name]["actions"]


@given(models(matches=(1, 4)))
def test_action_order_is_that_of_brute_force(model):
    assert list(map(tuple, model.matchings.tolist())) == list(all_matchings(model))


def objective(name, policy, model, state):
    """The gradient, and the most cross-matches."""
    if name != "h-mwt":
        return 2 * state * (model.costs if name == "maxweight" else 1), np.inf
    return policy.value.gradient(state), max(0, -policy.value.workload.xi @ state - policy.tau)


@pytest.mark.parametrize("name", ["maxweight", "longest", "h-mwt"])
@pytest.mark.parametrize("seed", range(3))
def test_the_flow_finds_the_earliest_best_action(name, seed):
    """Every edge fits several times over, so there are too many matchings to try."""
    model = gm.Model(**random_arguments(seed, 4, 4, 9, max_matches=6))
    policy = gm.make_policy(name, model, **{"tau": 0} if name == "h-mwt" else {})
    vectors = np.array(list(all_matchings(model)))
    for state in random_states(model, 60, seed, most=9) + 2:
        gradient, budget = objective(name, policy, model, state)
        crosses = -vectors @ policy.value.workload.xi if name == "h-mwt" else 0
        scores = np.where((vectors <= state).all(axis=1) & (crosses <= budget), vectors @ gradient, -np.inf)
        assert policy.match(state).tolist() == vectors[(scores >= scores.max() - 1e-7).argmax()].tolist()


@pytest.mark.parametrize("name", ["maxweight", "h-mwt"])
def test_a_dense_graph_agrees_with_integer_programming(name):
    model = gm.Model(**random_arguments(1, 12, 12, 150, max_matches=12))
    policy = gm.make_policy(name, model, **{"tau": 0} if name == "h-mwt" else {})
    incidence = np.eye(24)[model.ends].sum(axis=1).T
    for state in random_states(model, 15, most=30) + 1:
        gradient, budget = objective(name, policy, model, state)
        rows = np.vstack([incidence, np.ones(len(model.edges)), cross_edges(model)])
        limits = [*state, 12, budget]
        best = milp(-gradient @ incidence, constraints=LinearConstraint(rows, ub=limits), integrality=1)
        assert policy.match(state) @ gradient == pytest.approx(-best.fun, rel=1e-4)
        assert policy.match(state) @ gradient >= -best.fun * (1 - 1e-9)
