"""The fluid relaxation and the scales of a market, when its prices or rates lie far apart."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

import gym_matching as gm
from gym_matching.relaxations.fluid import fluid_optimum
from gym_matching.relaxations.prices import bid_unit, match_worth
from gym_matching.relaxations.wanted_edges import wanted_edges
from gym_matching.shaping.reward_scale import RewardScale
from tests.exact.far_prices import far_market


def best_vertex(market):
    """The least cost over every basis, in exact arithmetic, and the sum of the sizes of its terms."""
    abandons = np.isfinite(market.patience)
    matrix = np.hstack([market.graph.incidence.T.toarray(), np.eye(len(abandons))[:, abandons]])
    prices = np.r_[-market.rewards, market.costs[abandons] * market.patience[abandons] + market.losses[abandons]]
    rates = np.array([Fraction(rate) for rate in market.rates])
    vertices = []
    for basis in map(list, itertools.combinations(range(len(prices)), len(rates))):
        if determinant := round(np.linalg.det(matrix[:, basis])):
            adjugate = (np.linalg.inv(matrix[:, basis]) * determinant).round().astype(int).astype(object)
            values = adjugate @ rates / determinant
            terms = [Fraction(price) * value for price, value in zip(prices[basis], values, strict=True)]
            if min(values) >= 0:
                vertices.append((float(sum(terms)), float(sum(map(abs, terms)))))
    return min(vertices)


def check_against_every_vertex(seed, orders):
    market = far_market(seed, orders, rare=12)
    fluid = fluid_optimum(market)
    cost, size = best_vertex(market)
    assert cost - 1e-9 * size - 1e-13 <= fluid.cost <= cost + 1e-15 * size
    matched = fluid.flows @ market.graph.incidence
    assert (matched <= market.rates * (1 + 1e-9)).all()
    assert matched[np.isinf(market.patience)] == pytest.approx(market.rates[np.isinf(market.patience)], 1e-9, 0)
    assert not fluid.note


@pytest.mark.parametrize("orders", [12, 30])
def test_the_bound_is_that_of_the_best_vertex(orders):
    for seed in range(30):
        check_against_every_vertex(seed, orders)


def taxis(edges=(), patience=1, **rider):
    supply = {"near": {"rate": 3, "cost": 0.2, "patience": 2}, "far": {"rate": 1, "patience": 0.5}}
    demand = {"rider": {"rate": 2, "cost": 0.5, "patience": patience, "loss": 1}} | rider
    return gm.Market({("rider", "near"): 5} | dict(edges), demand, supply)


@pytest.mark.parametrize("patience", [1, np.inf])
@pytest.mark.parametrize("penalty", [1e9, 1e30, 1e300])
def test_a_forbidden_edge_changes_no_flow_price_or_scale(penalty, patience):
    plain = taxis(patience=patience)
    market = taxis({("rider", "far"): -penalty}, patience)
    fluid = fluid_optimum(market)
    assert (fluid.flows.tolist(), fluid.unique()) == (pytest.approx([2, 0]), True)
    assert fluid.shadow == pytest.approx(fluid_optimum(plain).shadow)
    assert match_worth(market) == match_worth(plain)
    assert RewardScale.for_model(market, False).scale == RewardScale.for_model(plain, False).scale
    assert bid_unit(market) >= penalty  # Saved agents rely on this one.


def test_a_class_that_never_arrives_changes_no_bound_or_scale():
    market = taxis({("never", "near"): 1e12}, never={"rate": 0, "cost": 1e15, "patience": 1, "loss": 1e20})
    assert gm.bound(market).value == pytest.approx(gm.bound(taxis()).value)
    assert match_worth(market) == match_worth(taxis())
    assert RewardScale.for_model(market, False).scale == RewardScale.for_model(taxis(), False).scale


def test_a_costly_edge_that_stability_needs_is_kept():
    market = taxis({("rare", "far"): -1e12}, rare={"rate": 1e-12, "cost": 1e-9})
    assert wanted_edges(market).all()
    assert fluid_optimum(market).flows == pytest.approx([2, 1e-12], rel=1e-9, abs=0)
    assert gm.bound(market).value == pytest.approx(gm.bound(taxis()).value + 1)
