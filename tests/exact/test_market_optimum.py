"""The optimal policy of a market, against the reference values and brute force."""

import itertools

import numpy as np
import pytest

import gym_matching as gm
from tests.helpers.markets import mixed, random_hypergraph
from tests.helpers.reference import REFERENCE


@pytest.mark.slow
def test_the_optimum_agrees_with_value_iteration():
    """Uniformised, on queues of at most 14."""
    market = mixed()
    top = 14
    grid = np.array(list(itertools.product([0], range(top + 1), [0], range(top + 1), range(top + 1))))
    leaving = np.array([0, 0, 0, 0.5, 1])
    units = np.eye(5, dtype=int)
    pace = market.rates.sum() + top * leaving.sum()
    values = np.zeros((top + 1,) * 3)

    def value(queues):
        return values[tuple(queues[:, [1, 3, 4]].clip(0, top).T)] + 3 * queues[:, 0]

    for _ in range(900):
        total = grid @ (market.costs + market.losses * leaving) + pace * value(grid)
        for i, unit in enumerate(units):
            options = [
                np.where((grid + unit >= u).all(axis=1), value(grid + unit - u) - r, np.inf)
                for u, r in zip(market.matchings, [0, *market.rewards], strict=True)
            ]
            total += market.rates[i] * (np.min(options, axis=0) - value(grid)) + leaving[i] * grid[:, i] * (
                value(grid - unit) - value(grid)
            )
        cost = total[0]
        values = (total - total[0]).reshape(values.shape) / pace
    assert gm.bound(market).value < gm.solve(market).cost == pytest.approx(cost, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Diamond", "Pool"])
def test_the_scenarios_optima_and_bid_price_near_each(name):
    known = REFERENCE["markets"][name]
    optimum = gm.solve(name).cost
    greedy = gm.exact_cost(name, "greedy").cost
    assert (gm.bound(name).value, optimum) == pytest.approx(
        (known["fluid_bound"], known["average_cost"]["optimal"]), abs=1e-3
    )
    assert greedy == pytest.approx(known["average_cost"].get("greedy", greedy), abs=1e-3)
    assert gm.exact_cost(name, "bid-price").cost - optimum < 0.1 * (greedy - optimum)
    found = gm.diagnose(name, "greedy")
    assert (found.regret, found.unexplained) == pytest.approx((greedy - optimum, 0), abs=0.01 * (greedy - optimum))


def brute_force_optimum(market, most):
    """Relative value iteration on a box of queues, uniformised."""
    states = np.array(list(itertools.product(range(most + 1), repeat=len(market.classes))))
    strides = (most + 1) ** np.arange(len(market.classes))[::-1]
    leaving = 1 / np.maximum(market.patience, 1e-300)
    waits = market.patience > 0
    pace = market.rates.sum() + most * leaving[market.patience > 0].sum()
    takes = [
        np.zeros(len(waits), int),
        *(np.array([edge.count(name) for name in market.classes]) for edge in market.edges),
    ]
    values = np.zeros(len(states))
    for _ in range(3_000):
        rates = states @ market.costs
        for kind, unit in enumerate(np.eye(len(waits), dtype=int)):
            options = []
            for reward, taken in zip([0, *market.rewards], takes, strict=True):
                left = states + unit - taken
                value = (left * ~waits) @ market.losses - reward + values[(left * waits).clip(0, most) @ strides]
                options.append(np.where((left >= 0).all(axis=1), value, np.inf))
            rates = rates + market.rates[kind] * (np.min(options, axis=0) - values)
            if waits[kind]:
                gone = market.losses[kind] + values[(states - unit).clip(0) @ strides] - values
                rates = rates + states[:, kind] * leaving[kind] * gone
        values = values + (rates - rates[0]) / pace
        if np.ptp(rates) < 1e-7 * abs(rates).max():
            break
    return rates[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 4])
def test_solve_and_evaluate_agree_with_brute_force(seed):
    market = random_hypergraph(seed, most=2, patient=False)
    solution = gm.solve(market)
    assert solution.cost == pytest.approx(brute_force_optimum(market, 16), rel=2e-4)
    assert gm.bound(market).value <= solution.cost + 1e-9 * abs(solution.cost)
    estimate = gm.evaluate(market, solution.policy, 300_000)
    assert abs(estimate.mean - solution.cost) < 2 * estimate.half_width


@pytest.mark.parametrize("rate", [1, 1 - 1e-6])
def test_solve_does_not_start_from_a_policy_that_barely_serves_a_patient_class(rate):
    supply = {"s": {"rate": 1, "patience": 0}, "t": {"rate": 3, "patience": 0}}
    market = gm.Market({("a", "s"): 5, ("a", "t"): 1}, {"a": {"rate": rate, "cost": 1}}, supply)
    assert gm.solve(market, max_states=100).cost == pytest.approx(-77 / 30, abs=1e-5)
