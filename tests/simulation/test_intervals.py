"""Confidence intervals cover the true cost."""

import numpy as np
import pytest

import gym_matching as gm
from gym_matching.simulation import methods
from tests.helpers.brute_force import periodic_means
from tests.helpers.logs import hourly_rides, rides
from tests.helpers.markets import pair
from tests.helpers.reference import reference_cost

RARE = {
    "edges": [("d0", "s0"), ("d1", "s0"), ("d1", "s1"), ("d2", "s1")],
    "demand_costs": {"d0": 0.14, "d1": 8.5, "d2": 0.67},
    "supply_costs": {"s0": 4.34, "s1": 0.29},
    "demand_rates": {"d0": 0.004, "d1": 1.382, "d2": 0.109},
    "supply_rates": {"s0": 0.495, "s1": 1},
}


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["maxweight", "fcfs"])
def test_intervals_cover(policy):
    estimates = [gm.evaluate("NNLight", policy, 200_000, seed) for seed in range(40)]
    assert sum(abs(each.mean - reference_cost("NNLight", policy)) <= each.half_width for each in estimates) >= 34


@pytest.mark.slow
@pytest.mark.parametrize("cached_events", [40, 0])
def test_intervals_hold_with_a_rare_class(cached_events, monkeypatch):
    model = gm.Model(**RARE)
    exact = gm.exact_cost(model, "h-mwt").cost
    monkeypatch.setattr(methods, "_MOST_CACHED_EVENTS", cached_events)
    runs = [gm.evaluate(model, "h-mwt", 100_000, seed) for seed in range(30)]
    assert sum(abs(run.mean - exact) <= run.half_width < 0.2 for run in runs) >= 26


@pytest.mark.slow
@pytest.mark.parametrize("period", [0.01, 6, 3_000])
def test_intervals_hold_however_the_period_compares_with_the_run(period):
    market = pair(period=period)
    truth = (
        periodic_means(market, [True] * 3)
        if period > 1
        else [gm.exact_cost(pair({"rate": 4}, {"rate": 11 / 3}, None), "greedy").cost]
    )
    estimates = [gm.evaluate(market, "greedy", 120_000, seed) for seed in range(30)]
    assert all(each.stable for each in estimates)
    assert sum(abs(each.mean - truth[0]) <= each.half_width for each in estimates) >= 26


@pytest.mark.slow
def test_the_intervals_over_days_and_seeds_hold():
    market = hourly_rides()
    names = ["greedy", "longest"]
    tables = [gm.benchmark(market, log=rides(seed, days=8), baselines=names, draws=4) for seed in range(120)]
    for costs in [table.cost("greedy") for table in tables], [table.difference(*names) for table in tables]:
        truth = np.mean([cost.mean for cost in costs])
        assert sum(abs(cost.mean - truth) <= cost.over_days for cost in costs) >= 108
        assert np.median([cost.over_days for cost in costs]) < 3.5 * np.std([cost.mean for cost in costs])
    log = gm.read_log(rides(days=1))
    costs = [
        gm.benchmark(market, log=log, baselines=["greedy"], seed=10 * k, draws=10).cost("greedy") for k in range(30)
    ]
    truth = np.mean([cost.mean for cost in costs])
    assert sum(abs(cost.mean - truth) <= cost.over_seeds for cost in costs) >= 26
    first = tables[0]["greedy"]
    assert (len(first.day_costs), sum(first.day_costs)) == (8, pytest.approx(first.total_cost))
