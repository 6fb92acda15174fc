"""The baselines `flow` and `random` draw from the right distributions."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from scipy import stats
from scipy.stats import chisquare

import gym_matching as gm
from gym_matching.baselines import Flow, Random, uniform
from tests.helpers.brute_force import all_matchings
from tests.helpers.models import graph_model, models, random_arguments


@given(models(5))
def test_the_flow_is_strictly_positive_and_carries_every_rate(model):
    """Lemma 2.4."""
    flow = Flow(model).flow
    assert flow.min() > 1e-6
    assert np.bincount(model.ends.ravel(), np.repeat(flow, 2)) == pytest.approx(model.rates)


@pytest.mark.parametrize("queue", [[0, 0, 5, 0, 2, 3], [2, 3, 0, 5, 0, 0], [0, 2, 3, 0, 0, 5], [1, 0, 0, 1, 0, 0]])
def test_flow_meets_the_drift_bound(queue):
    """(26): no queue that holds an item grows on average."""
    model = gm.scenario("NNLight")
    queue = np.array(queue)
    repeats = 600
    policy = Flow(model, seed=1)
    drift = np.zeros(6)
    for (d, s), chance in np.ndenumerate(model.joint):
        for _ in range(repeats):
            after = queue.copy()
            policy.rule().play(after, np.array([d]), np.array([3 + s]))
            drift += chance * (after - queue) / repeats
    assert (drift[queue > 0] <= 0.01).all()


def test_flow_shares_what_is_left_over_equally():
    """On NNLight, F(d2, s1) = 1/12 and F(d2, s2) = 1/4, so a new d2 takes s1 one time in four."""
    policy = Flow("NNLight", seed=2)
    edges = [policy.rule().play(np.array([0, 0, 2, 1, 1, 0]), np.array([1]), np.array([5]))[0, 0] for _ in range(4000)]
    assert np.mean(np.array(edges) == 3) == pytest.approx(0.25, abs=0.025)
    star = gm.Model([("d", s) for s in "abc"], {"d": 1}, dict.fromkeys("abc", 1), {"d": 1}, {"a": 1, "b": 3, "c": 4})
    policy = Flow(star, seed=2)
    edges = [policy.rule().play(np.array([0, 1, 1, 0]), np.array([0]), np.array([3]))[0, 0] for _ in range(4000)]
    assert np.mean(np.array(edges) == 0) == pytest.approx(1 / 8 + 1 / 4, abs=0.025)


@pytest.mark.parametrize(
    ("name", "state"),
    [("NN", [2, 1, 1, 1, 2, 1]), ("N", [9, 9, 9, 9]), ("Blood", [1, 1, 0, 1, 0, 0, 0, 0, 1, 1, 0, 0, 1, 0, 0, 0])],
)
def test_random_is_uniform_over_feasible_actions(name, state):
    model = gm.scenario(name)
    feasible = model.matchings[(model.matchings <= state).all(axis=1)]
    counts = Counter(map(tuple, Random(model, seed=3).match([state] * 20_000).tolist()))
    assert set(counts) == set(map(tuple, feasible.tolist()))
    assert stats.chisquare(list(counts.values())).pvalue > 1e-3


@pytest.mark.parametrize("seed", range(2))
def test_random_stays_uniform_with_its_second_proposal(seed, monkeypatch):
    monkeypatch.setattr(uniform, "_FEW_MULTISETS", 0)
    model = gm.Model(**random_arguments(seed, 3, 4, 8))
    state = np.array([2, 1, 3, 1, 2, 2, 1])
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
