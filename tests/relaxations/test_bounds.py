"""A bound is a bound, whatever the costs and whenever the search stops."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import gym_matching as gm
from gym_matching.exact.long_hindsight import long_hindsight
from gym_matching.relaxations.bound import standard_bound
from gym_matching.relaxations.closed_sets import closed_workloads
from gym_matching.relaxations.joint import growth
from gym_matching.relaxations.joint.box import Box, Moves, coordinates
from tests.helpers.markets import numbered, random_day, random_market, seeds
from tests.helpers.models import random_arguments


def lopsided(seed):
    """Some classes cost up to 10¹² times less than the others."""
    rng = np.random.default_rng(seed)
    arguments = random_arguments(seed, 3, 3, seed % 2)
    tiny = 10.0 ** -rng.integers(6, 13)
    for side in "demand_costs", "supply_costs":
        arguments[side] = {name: cost * rng.choice([1, tiny]) for name, cost in arguments[side].items()}
    return gm.Model(**arguments)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_bound_holds_with_nearly_free_classes(seed):
    model = lopsided(seed)
    estimates = [gm.evaluate(model, name, 200_000) for name in ("longest", "priority")]
    assert standard_bound(model).value <= min(each.mean + 2 * each.half_width for each in estimates)


@given(st.integers(0, 10**6))
def test_no_cell_costs_more_than_a_queue_that_it_stands_for(seed):
    model = lopsided(seed)
    xis = np.array([each.xi for each in closed_workloads(model)[:2]])
    if len(xis) == 2:
        moves = Moves(model, coordinates(model, xis))
        box = Box(np.array([-3, -3]), np.array([3, 3]))
        costs = box.least_costs(moves, box.steps(moves.pairs))
        sides = [side for side in itertools.product(range(5), repeat=3) if sum(side) <= 5]
        queues = np.array([d + s for d in sides for s in sides if sum(d) == sum(s)])
        cells = ((queues @ moves.forms.T).clip(box.low, box.high) - box.low) @ box.strides
        assert (costs[cells] <= queues @ model.costs * (1 + 1e-9)).all()


@given(st.integers(0, 10**6))
def test_the_fluid_bound_is_the_linear_programs(seed):
    market = random_market(seed, patient=False)
    incidence = (np.arange(len(market.classes))[:, None, None] == market.ends).any(axis=2)
    unmatched = market.costs * market.patience + market.losses
    gains = market.rewards + unmatched @ incidence
    unit = abs(unmatched).max() + abs(market.rewards).max()
    best = linprog(-gains / unit, incidence, market.rates / market.rates.sum()).fun * unit * market.rates.sum()
    assert gm.bound(market).value == pytest.approx(
        unmatched @ market.rates + best, abs=1e-6 * unit * market.rates.sum()
    )


def test_the_search_may_stop_at_any_moment():
    model = gm.scenario("W")
    for calls in range(0, 120, 3):
        left = itertools.count(calls, -1)
        budget = growth.Budget(lambda joint, left=left: next(left) > 0, 60_000)
        for joint in growth.growing_relaxations(model, 3e-3, budget):
            bound = growth.refined(joint, 1e-5, budget).solution.bound
            assert bound + model.costs @ model.rates <= 19.3587


def test_the_first_box_keeps_to_the_limit_on_cells():
    model = gm.scenario("NN", 1e-7)
    assert growth.single_relaxation(model, closed_workloads(model)[0], 3e-3).solution.box.size <= 60_000
    assert gm.bound(model, 0).value >= gm.relax(model).lower_bound


@pytest.mark.slow
@settings(max_examples=12)
@given(seeds)
def test_the_bounds_lie_below_the_policies(seed):
    market = random_day(seed)
    table = gm.benchmark(market, steps=100_000, baselines=["greedy", "longest"])
    hindsight = long_hindsight(market, 20_000, 0)
    for estimate in table.policies.values():
        if estimate.stable:
            assert table.bound.value <= estimate.mean + 2 * estimate.half_width
            assert (
                hindsight is None
                or hindsight.mean - 2 * hindsight.half_width <= estimate.mean + 2 * estimate.half_width
            )


def test_the_bound_allows_for_those_who_leave_at_once():
    """A shape below 1 loses its first items cheaply, so the exponential's bound would be false."""
    supply = {"b": {"rate": 100, "patience": 0}}
    markets = [
        gm.Market([("a", "b")], {"a": {"rate": 200, "patience": 1, "cost": 1, "shape": k}}, supply) for k in (0.4, 1)
    ]
    cost = gm.evaluate(markets[0], "fcfs", 2_000_000).mean
    assert 0.8 * cost < gm.bound(markets[0]).value < cost < 0.5 * gm.bound(markets[1]).value


@pytest.mark.parametrize(("policy", "queue"), [("virtual-queue:beta=0.01", 201), ("primal-dual", 4.7)])
def test_nazari_and_stolyars_example(policy, queue):
    market = numbered("0 1 2 3 01 12 123", (1.2, 1.5, 2, 0.8), (-1, -1, 1, 2, 5, 4, 7))
    estimate = gm.evaluate(market, policy)
    assert (gm.bound(market).value, estimate.mean) == (pytest.approx(-10.8), pytest.approx(-10.798, abs=0.004))
    assert sum(estimate.queue_means) == pytest.approx(queue, rel=0.015)
