"""The best matching, uniform actions and minimum cuts on graphs where the quick methods give way to the general."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, milp
from scipy.stats import chisquare
from support import ROOT, all_margins, all_matchings, graph_model, python, random_arguments, random_states

import gym_matching as gm
from gym_matching.baselines import uniform
from gym_matching.model.stability import cuts
from gym_matching.workload.process import cross_edges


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
        rows, limits = np.vstack([incidence, np.ones(len(model.edges)), cross_edges(model)]), [*state, 12, budget]
        best = milp(-gradient @ incidence, constraints=LinearConstraint(rows, ub=limits), integrality=1)
        assert policy.match(state) @ gradient == pytest.approx(-best.fun, rel=1e-4)
        assert policy.match(state) @ gradient >= -best.fun * (1 - 1e-9)


@pytest.mark.parametrize("seed", range(2))
def test_random_stays_uniform_with_its_second_proposal(seed, monkeypatch):
    monkeypatch.setattr(uniform, "_FEW_MULTISETS", 0)
    model, state = gm.Model(**random_arguments(seed, 3, 4, 8)), np.array([2, 1, 3, 1, 2, 2, 1])
    feasible = {vector for vector in all_matchings(model) if (vector <= state).all()}
    drawn = Counter(map(tuple, gm.make_policy("random", model).match(np.tile(state, (40_000, 1))).tolist()))
    assert drawn.keys() == feasible
    assert chisquare(list(drawn.values())).pvalue > 1e-3


def test_random_draws_large_matchings_on_a_dense_graph():
    """With 12 of each class, nearly every balanced vector of up to 12 pairs is feasible."""
    model = graph_model(12, lambda i, j: i != j, max_matches=12)
    sizes = gm.make_policy("random", model).match(np.full((300, 24), 12)).sum(axis=1) // 2
    weights = [float(np.prod(np.arange(k + 1, k + 12) / np.arange(1, 12))) ** 2 for k in range(13)]
    assert (sizes == 12).mean() == pytest.approx(weights[12] / sum(weights), abs=0.08)


@given(st.integers(0, 10**6), st.integers(2, 7), st.integers(2, 7), st.integers(0, 20), st.booleans())
def test_the_cuts_for_large_graphs_agree_with_listing_every_set(seed, demand, supply, extra, overloaded):
    arguments = random_arguments(seed, demand, supply, extra)
    model = gm.Model(**arguments)
    arguments["demand_rates"]["d0"] *= 1 + 2 * overloaded
    sides = [np.array(list(arguments[f"{side}_rates"].values())) for side in ("demand", "supply")]
    margins = all_margins(arguments["edges"], arguments["demand_rates"], arguments["supply_rates"])
    found = cuts._large_cuts(model.graph, np.concatenate([side / side.sum() for side in sides]))
    assert [each.delta for each in found[:1]] == pytest.approx(sorted(margins.values())[:1], abs=1e-9)


def test_a_large_band_has_its_known_bottleneck():
    assert gm.relax(graph_model(300, lambda i, j: (j - i) % 300 < 40)).delta == pytest.approx(39 / 300)


def test_importing_the_folder_by_its_own_name_leaves_no_cache(tmp_path):
    code = (
        "import baselines; print(baselines.Priority('N').match([1, 0, 1, 0]), baselines.FCFS('N').match([1, 0, 1, 0]))"
    )
    result = python(code, cwd=ROOT, env={"NUMBA_CACHE_DIR": str(tmp_path)})
    assert result.stdout.count("[1 0 1 0]") == 2
    assert not list(tmp_path.rglob("*.nbc"))
