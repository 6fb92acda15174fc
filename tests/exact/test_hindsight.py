"""The hindsight optimum is the best of all ways to match the items."""

import itertools
import math
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gym_matching as gm
from gym_matching.exact import hindsight_program
from gym_matching.exact.hindsight import best_matching
from gym_matching.exact.long_hindsight import long_hindsight
from gym_matching.simulation.replay import schedule_of
from tests.helpers.logs import log_for, random_log
from tests.helpers.markets import impatient_callers, numbered, random_hypergraph, seeds


@given(st.integers(0, 10**6), st.sampled_from(["Rides", "Flexible"]))
def test_the_hindsight_optimum_is_the_best_of_all_matchings(seed, name):
    market = gm.scenario(name)
    log = random_log(seed, 8)
    env = gym.make("BipartiteMatching-v0", model=market, log=log).unwrapped

    @cache
    def best(actions):
        info = env.reset(seed=seed)[1]
        total = 0
        for action in actions:
            _, reward, _, _, info = env.step(action)
            total -= reward
        return (
            total if len(actions) == len(log) else min(best((*actions, a)) for a in np.flatnonzero(info["action_mask"]))
        )

    times, classes, deadlines = schedule_of(market, log, seed)
    rewards = dict(zip(map(tuple, market.ends.tolist()), market.rewards, strict=True))

    def cheapest(items):
        """Over every way to pair these items off."""
        if not items:
            return 0
        i, *rest = items
        rate = market.costs[classes[i]]
        stay = min(deadlines[i], times[-1]) - times[i]
        options = [rate * stay + market.losses[classes[i]] * (deadlines[i] <= times[-1]) + cheapest(rest)]
        for j in rest:
            if (edge := tuple(sorted(classes[[i, j]]))) in rewards and times[j] < deadlines[i]:
                options.append(rate * (times[j] - times[i]) - rewards[edge] + cheapest([k for k in rest if k != j]))
        return min(options)

    table = gm.benchmark(market, log=log, seed=seed, baselines=["greedy", "fcfs"])
    assert table.hindsight == pytest.approx(cheapest(range(len(log))) / times[-1])
    assert table.hindsight - 1e-9 <= best(()) / times[-1] <= min(each.cost for each in table.policies.values()) + 1e-9


@settings(max_examples=60)
@given(seeds)
def test_the_hindsight_optimum_is_the_best_of_all_ways_to_group_the_items(seed):
    market = random_hypergraph(seed)
    log = log_for(market, seed, 9, slower=0.2)
    times, classes, deadlines = schedule = schedule_of(market, log, seed)
    rewards = {tuple(sorted(edge)): reward for edge, reward in zip(market.edges, market.rewards, strict=True)}

    @cache
    def cheapest(items):
        if not items:
            return 0
        first, *rest = items
        kind = classes[first]
        stay = min(deadlines[first], times[-1]) - times[first]
        options = [
            market.costs[kind] * stay + market.losses[kind] * (deadlines[first] <= times[-1]) + cheapest(tuple(rest))
        ]
        for others in itertools.chain.from_iterable(itertools.combinations(rest, size) for size in range(4)):
            group = (first, *others)
            *waiting, last = group
            edge = tuple(sorted(market.classes[classes[i]] for i in group))
            if edge in rewards and all(times[last] < deadlines[i] for i in waiting):
                waited = sum(market.costs[classes[i]] * (times[last] - times[i]) for i in waiting)
                options.append(waited - rewards[edge] + cheapest(tuple(i for i in rest if i not in others)))
        return min(options)

    matching = best_matching(market, schedule)
    assert not matching.relaxed
    assert matching.total_cost == pytest.approx(cheapest(tuple(range(9))), abs=1e-6 * abs(market.rewards).max())


def test_a_relaxation_is_labelled_as_one(monkeypatch):
    triangle = numbered("01 02 12", (1, 1, 1), (1, 1, 1), patience=1)
    log = {"time": [0, 1, 2], "class": list("012"), "patience": [9, 9, 9]}
    assert gm.benchmark(triangle, log=log, baselines=["greedy"]).hindsight == pytest.approx(-1 / 2)
    monkeypatch.setattr(hindsight_program, "MAX_WHOLE", 0)
    table = gm.benchmark(triangle, log=log, baselines=["greedy"])
    assert (table.hindsight, table.to_dict()["hindsight_relaxed"]) == (pytest.approx(-1.5 / 2), True)
    assert "relaxation of the hindsight optimum" in str(table)


def test_the_long_run_hindsight_optimum_is_that_of_a_market_with_nothing_to_decide():
    market = impatient_callers(math.inf, loss=1)
    found = long_hindsight(market, 5_000_000, 0)
    assert abs(found.mean - 3 * 0.127014) < 1.5 * found.half_width < 0.05
    table = gm.benchmark(market, steps=100_000, baselines=["fcfs"])
    assert table.to_dict()["hindsight"]["mean"] == table.hindsight.mean > table.bound.value
    assert "hindsight optimum" in str(table)
