"""The optimum and the exact costs, when prices or rates lie far apart."""

import warnings
from fractions import Fraction

import numpy as np
import pytest

import gym_matching as gm
from gym_matching.exact import optimum, stationary
from tests.exact.far_prices import far_market


def taxis(edges=(), patience=1, demand=(), supply=()):
    cars = {"near": {"rate": 3, "cost": 0.2, "patience": 2}, "far": {"rate": 1, "patience": 0}} | dict(supply)
    riders = {"rider": {"rate": 1, "cost": 0.5, "patience": patience, "loss": 1}} | dict(demand)
    return gm.Market({("rider", "near"): 5} | dict(edges), riders, cars)


@pytest.mark.parametrize("patience", [1, np.inf])
@pytest.mark.parametrize("penalty", [1e9, 1e30])
def test_a_forbidden_edge_or_a_class_that_never_arrives_changes_no_optimum(penalty, patience):
    plain = gm.solve(taxis(patience=patience), jobs=1).cost
    never = {"never": {"rate": 0, "cost": penalty, "patience": 1, "loss": penalty}}
    for market in taxis({("rider", "far"): -penalty}, patience), taxis({("never", "far"): penalty}, patience, never):
        solution = gm.solve(market, jobs=1)
        assert (solution.cost, solution.warnings) == (pytest.approx(plain, rel=1e-7), ())
        assert gm.exact_cost(market, solution.policy).cost == pytest.approx(plain, rel=1e-7)


def test_with_every_edge_forbidden_nothing_is_matched():
    solution = gm.solve(taxis({("rider", "near"): -1e30}), jobs=1)
    assert (solution.cost, solution.warnings) == (pytest.approx(1.5 + 1.2), ())


def reserved_cars(loss, urgent_rate, car_rate):
    demand = {"usual": {"rate": 20, "patience": 0}, "urgent": {"rate": urgent_rate, "patience": 0, "loss": loss}}
    supply = {"car": {"rate": car_rate, "patience": 1, "cost": 0.1}}
    return gm.Market({("usual", "car"): 1, ("urgent", "car"): 1}, demand, supply)


def cost_of_reserve(reserve, loss, urgent_rate, car_rate):
    """The cars form a birth-death chain, if usual riders get one only while more than `reserve` wait."""
    weight = Fraction(1)
    total = weight
    cost = Fraction(loss) * Fraction(urgent_rate)
    for cars in range(1, 200):
        served = Fraction(urgent_rate) + 20 * (cars > reserve)
        weight *= car_rate / (served + cars)
        total += weight
        cost += weight * (Fraction(cars, 10) - served)
    return float(cost / total)


@pytest.mark.slow
@pytest.mark.parametrize("figures", [(1e8, 1, 30), (1e12, 1, 40), (1e12, 1e-12, 5), (1e30, 1, 90)])
def test_a_protected_class_gets_the_best_reserve(figures):
    market = reserved_cars(*figures)
    costs = [cost_of_reserve(reserve, *figures) for reserve in range(0, 45)]
    solution = gm.solve(market, jobs=1)
    assert (solution.cost, solution.warnings) == (pytest.approx(min(costs), rel=1e-6), ())
    assert gm.exact_cost(market, "greedy").cost == pytest.approx(costs[0], rel=1e-6)


def with_a_rare_queue(rate):
    """Apart from the taxis, a queue with one server and a load of 1/3, whose mean length is 1/2."""
    demand = {"rare": {"rate": rate, "cost": 1}}
    return taxis({("rare", "server"): 0}, demand=demand, supply={"server": {"rate": 3 * rate, "patience": 0}})


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1e-3, 1e-7])
def test_a_rare_class_that_never_abandons_adds_its_own_cost(rate):
    expected = gm.solve(taxis(), jobs=1).cost + 0.5
    search = optimum.settled_search(with_a_rare_queue(rate), None, 100_000, lambda text: None, 1)
    solution = optimum.solution_of(search)
    assert (solution.cost, search.problem.cost) == pytest.approx((expected, expected), abs=1e-5)
    assert not solution.warnings


def test_a_class_too_rare_for_the_precision_is_reported(monkeypatch):
    monkeypatch.setattr(stationary, "_LONGEST_WAIT", 10)
    assert "rounding errors" in gm.exact_cost(with_a_rare_queue(0.1), "longest").note


def test_a_policy_worse_than_the_baseline_is_not_returned(monkeypatch):
    def never_matching(search):
        states = np.indices((2, 2, 70)).reshape(3, -1).T
        return optimum.OptimalPolicy(search.given_model, states, np.zeros_like(states), search.baseline)

    monkeypatch.setattr(optimum, "_policy_found", never_matching)
    market = reserved_cars(50, 1, 10)
    with pytest.warns(UserWarning, match="the optimum may be lower"):
        assert gm.solve(market, jobs=1).cost == pytest.approx(gm.exact_cost(market, "lp").cost)


def check_order_of_costs(market):
    """Bound ≤ optimum ≤ the cost of each baseline, unless the solution has a doubt."""
    with warnings.catch_warnings(action="ignore"):
        solution = gm.solve(market, jobs=1, max_states=20_000)
    rounding = 1e-5 * abs(solution.cost) + 1e-6
    assert solution.note or gm.bound(market).value <= solution.cost + rounding
    for policy in "greedy", "longest", "lp":
        try:
            found = gm.exact_cost(market, policy, max_states=20_000)
        except (gm.UnstablePolicyError, gm.TooManyStatesError, gm.PolicyError):
            continue
        assert solution.note or found.note or solution.cost <= found.cost + rounding
    return solution


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 3, 5, 6, 7])
def test_the_optimum_lies_between_the_bound_and_every_baseline(seed):
    check_order_of_costs(far_market(seed))


@pytest.mark.slow
def test_a_large_reserve_is_not_taken_for_instability():
    """Cars come barely faster than the riders who must not be lost, so the optimum keeps about 150 in reserve."""
    demand = {"urgent": {"rate": 1.4, "patience": 0, "loss": 1e10}, "usual": {"rate": 1.8, "patience": 0}}
    market = gm.Market({("urgent", "car"): 0, ("usual", "car"): 1}, demand, {"car": {"rate": 1.6, "cost": 1}})

    def cost(reserve):
        weights = np.cumprod([1, *(1.6 / (1.4 + 1.8 * (cars > reserve)) for cars in range(1, 400))])
        shares = weights / weights.sum()
        return shares @ np.arange(400) + 1.4e10 * shares[0] - 1.8 * shares[reserve + 1 :].sum()

    assert gm.solve(market, jobs=1).cost == pytest.approx(min(map(cost, range(300))), rel=1e-5)


@pytest.mark.parametrize("penalty", [1e9, 1e30])
def test_a_forbidden_edge_changes_no_discounted_optimum_and_no_diagnosis(penalty):
    market = taxis({("rider", "far"): -penalty})
    assert gm.solve(market, gamma=0.9, jobs=1).cost == pytest.approx(gm.solve(taxis(), gamma=0.9, jobs=1).cost)
    found = gm.diagnose(market, "longest", jobs=1)
    assert found.optimum == pytest.approx(gm.solve(taxis(), jobs=1).cost)
    assert abs(found.unexplained) < 1e-3 * found.regret
