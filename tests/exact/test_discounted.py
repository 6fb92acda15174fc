"""The policy that is optimal for a discount, against the reference values and plain value iteration."""

import itertools
import json

import numpy as np
import pytest

import gym_matching as gm
from tests.helpers.processes import cli
from tests.helpers.reference import REFERENCE

COSTS = REFERENCE["discounted_optimum"]


@pytest.mark.parametrize(
    ("name", "gamma"),
    [
        pytest.param(name, gamma, marks=pytest.mark.slow if name == "NN" else ())
        for name in ("N", "W", "NN")
        for gamma in COSTS[name]
    ],
)
def test_the_reference_values(name, gamma):
    assert gm.solve(name, gamma=float(gamma)).cost == pytest.approx(COSTS[name][gamma], abs=0.005)


@pytest.mark.parametrize("gamma", [0.5, 0.8, 0.95])
def test_a_market_agrees_with_value_iteration_on_the_environments_steps(gamma):
    """The supply is worth keeping for the urgent class, which cannot wait. Between arrivals, queues thin binomially."""
    demand = {
        "urgent": {"rate": 1, "patience": 0, "loss": 6},
        "calm": {"rate": 2, "cost": 0.1, "patience": 1, "loss": 0.5},
    }
    market = gm.Market({("urgent", "s"): 2, ("calm", "s"): 1}, demand, {"s": {"rate": 2, "cost": 0.2, "patience": 2}})
    top = 16
    total = market.rates.sum()
    grid = list(itertools.product(range(top), repeat=2))
    generator = np.zeros((len(grid), len(grid)))
    for row, (calm, supply) in enumerate(grid):
        generator[row, row] = -calm - supply / 2
        generator[row, row - top] += calm
        generator[row, row - 1] += supply / 2
    time_in = np.linalg.inv(total * np.eye(len(grid)) - generator)  # Before the next arrival.
    running = time_in @ (np.array(grid) @ [0.1 + 0.5, 0.2])
    values = np.zeros(len(grid))

    def options(urgent, calm, supply):
        def after(u, c, s):
            return 6 * u + values[min(c, top - 1) * top + min(s, top - 1)]

        first = after(0, calm, supply - 1) - 2 if urgent and supply else np.inf
        return [
            after(urgent, calm, supply),
            first,
            after(urgent, calm - 1, supply - 1) - 1 if calm and supply else np.inf,
        ]

    for _ in range(300):
        decided = [
            min(options(1, c, s)) + 2 * min(options(0, c + 1, s)) + 2 * min(options(0, c, s + 1)) for c, s in grid
        ]
        values = running + gamma * time_in @ decided
    expected = gm.exact_cost(market, lambda x: int(np.argmin(options(*x.astype(int))))).cost
    assert gm.solve(market, gamma=gamma).cost == pytest.approx(expected, abs=1e-6)


def test_a_discount_can_make_the_best_policy_unstable():
    """A match costs 5 now, and the wait that it spares is worth 1 at this discount."""
    market = gm.Market({("a", "s"): -5}, {"a": {"rate": 1, "cost": 0.4}}, {"s": {"rate": 3, "patience": 0}})
    with pytest.raises(gm.UnstablePolicyError, match=r"gamma=0\.9 is unstable"):
        gm.solve(market, gamma=0.9)
    assert gm.solve(market, gamma=0.999).cost == pytest.approx(5 + 0.4 / 2)


def test_the_command_and_bad_discounts():
    found = json.loads(cli("solve", "N", "--gamma", "0.99", "--json").stdout)
    assert (found["gamma"], found["cost"]) == (0.99, pytest.approx(COSTS["N"]["0.99"], abs=0.005))
    assert gm.solve("N", gamma=1).cost == gm.solve("N").cost
    for gamma in -0.1, 99, np.nan, "0.9", True, 1 - 1e-12:
        with pytest.raises(ValueError, match="gamma"):
            gm.solve("N", gamma=gamma)
