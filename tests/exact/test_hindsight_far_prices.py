"""The hindsight optimum stays exact, or says that it is a bound, when prices lie far apart."""

import itertools
from fractions import Fraction
from functools import cache

import numpy as np
import pytest

import gym_matching as gm
from gym_matching.exact import hindsight
from gym_matching.exact.hindsight import best_matching
from gym_matching.exact.long_hindsight import long_hindsight
from gym_matching.model.log import Schedule
from tests.exact.far_prices import far_market


def random_schedule(market, seed, items):
    rng = np.random.default_rng(seed)
    times = rng.exponential(0.2, items).cumsum()
    classes = rng.integers(len(market.classes), size=items)
    return Schedule(times, classes, times + market.patience[classes] * rng.exponential(2, items))


def least_cost(market, schedule):
    """Over every way to group the items, in exact arithmetic. Also the sum of the sizes of that cost's terms."""
    times, classes, deadlines = schedule
    rewards = {tuple(sorted(edge)): reward for edge, reward in zip(market.edges, market.rewards, strict=True)}

    def plus(terms, items):
        cost, size = cheapest(tuple(items))
        return cost + sum(map(Fraction, terms)), size + sum(map(abs, terms))

    @cache
    def cheapest(items):
        if not items:
            return 0, 0
        first, *rest = items
        waiting = market.costs[classes[first]] * (min(deadlines[first], times[-1]) - times[first])
        options = [plus([waiting, market.losses[classes[first]] * (deadlines[first] <= times[-1])], rest)]
        for others in itertools.chain.from_iterable(itertools.combinations(rest, size) for size in range(3)):
            *earlier, last = group = (first, *others)
            edge = tuple(sorted(market.classes[classes[i]] for i in group))
            if edge in rewards and all(times[last] < deadlines[i] for i in earlier):
                waits = [market.costs[classes[i]] * (times[last] - times[i]) for i in earlier]
                options.append(plus([-rewards[edge], *waits], [i for i in rest if i not in others]))
        return min(options)

    cost, size = cheapest(tuple(range(len(times))))
    return float(cost), size


def check_against_brute_force(seed, orders):
    market = far_market(seed, orders)
    schedule = random_schedule(market, seed, 9)
    matching = best_matching(market, schedule)
    cost, size = least_cost(market, schedule)
    rounding = 1e-13 * size + 1e-9
    assert matching.total_cost <= cost + rounding
    assert matching.total_cost >= cost - (1e-8 * size if matching.relaxed else rounding)
    return matching


@pytest.mark.parametrize("orders", [8, 12, 30])
def test_it_is_the_best_of_all_ways_to_group_the_items(orders):
    for seed in range(30):
        check_against_brute_force(seed, orders)


def test_a_large_reward_that_no_matching_can_earn_leaves_it_exact():
    market = gm.Market({("a", "a", "a"): 1e20, ("a", "a"): 1}, classes={"a": {"rate": 1, "patience": 9}})
    matching = best_matching(market, Schedule(np.arange(2.0), np.zeros(2, int), np.full(2, 9.0)))
    assert (matching.total_cost, matching.relaxed) == (-1, False)


def protected(loss):
    demand = {"usual": {"rate": 2, "patience": 1}, "urgent": {"rate": 0.2, "patience": 9, "loss": loss}}
    supply = {"car": {"rate": 3, "patience": 1, "cost": 0.3}}
    return gm.Market({("usual", "car"): 1, ("urgent", "car"): 0.5}, demand, supply)


def test_a_log_too_long_for_the_program_gets_a_close_bound_or_none(monkeypatch):
    schedule = random_schedule(protected(1), 0, 300)
    exact = best_matching(protected(1e8), schedule)
    monkeypatch.setattr(hindsight, "_MOST_PROGRAM_PAIRS", 0)
    bound = best_matching(protected(1e8), schedule)
    assert (exact.relaxed, bound.relaxed) == (False, True)
    assert exact.total_cost - 0.5 < bound.total_cost <= exact.total_cost
    with pytest.raises(gm.TooManyStatesError, match="lower the largest price"):
        best_matching(protected(1e20), schedule)


@pytest.mark.parametrize("penalty", [1e9, 1e30])
def test_a_forbidden_edge_leaves_the_long_run_estimate_as_it_is(penalty):
    classes = {"car": {"rate": 3, "patience": 0.3}, "rider": {"rate": 5, "patience": 0.2, "cost": 0.5}}
    edges = {("car", "rider"): 3, ("car", "rider", "rider"): 7}
    plain = long_hindsight(gm.Market(edges, classes=classes), 2_000, 0)
    found = long_hindsight(gm.Market(edges | {("car", "car"): -penalty}, classes=classes), 2_000, 0)
    assert (found.cost, found.warnings) == (pytest.approx(plain.cost), ())
