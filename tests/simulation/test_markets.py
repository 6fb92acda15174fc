"""Simulated markets agree with closed forms and reference values."""

import math

import gymnasium as gym
import numpy as np
import pytest

import gym_matching as gm
from gym_matching.simulation import methods
from gym_matching.simulation.replications import Plan, empty_queues, simulate
from tests.helpers.markets import CODOMINO, mixed, numbered
from tests.helpers.reference import REFERENCE, ROOT

MARKETS = ("Rides", "Flexible")


@pytest.mark.parametrize("name", MARKETS)
def test_the_reference_values(name):
    reference = REFERENCE["markets"][name]
    assert gm.bound(name).value == pytest.approx(reference["fluid_bound"])
    optimum = gm.solve(name).cost
    assert optimum == pytest.approx(reference["average_cost"]["optimal"], abs=0.003)
    costs = {policy: gm.exact_cost(name, policy).cost for policy in ("greedy", "longest", "lp", "ppo", "dqn")}
    for policy in "greedy", "longest", "lp":
        assert costs[policy] == pytest.approx(reference["average_cost"][policy], abs=0.003)
        estimate = gm.evaluate(name, policy, 300_000)
        assert abs(estimate.mean - costs[policy]) < 2 * estimate.half_width < 0.05
    best = min(gm.exact_cost(name, policy).cost for policy in ("greedy", "lp", "priority"))
    assert costs["ppo"] - optimum < 0.1 * (best - optimum)
    assert costs["dqn"] - optimum < 0.25 * (best - optimum)


def one_a_side(demand, supply, reward=2):
    return gm.Market({("d", "s"): reward}, {"d": demand}, {"s": supply})


@pytest.mark.parametrize("policy", ["greedy", "fcfs"])
def test_birth_and_death(policy):
    market = one_a_side({"rate": 3, "cost": 1, "patience": 2, "loss": 1}, {"rate": 2, "cost": 0.5, "patience": 4})
    up, down = (np.cumprod(own / (other + np.arange(1, 99) / stay)) for own, other, stay in ((3, 2, 2), (2, 3, 4)))
    demand, supply = (side @ np.arange(1, 99) / (1 + up.sum() + down.sum()) for side in (up, down))
    assert gm.exact_cost(market, "greedy").cost == pytest.approx(-0.384266, abs=1e-6)
    estimate = gm.evaluate(market, policy, 500_000)
    assert estimate.mean == pytest.approx(-0.384266, abs=2 * estimate.half_width)
    assert estimate.share_lost == pytest.approx([demand / 2 / 3, supply / 4 / 2], abs=2e-3)
    assert estimate.mean_waits == pytest.approx([demand / 3, supply / 2], abs=3e-3)


def test_a_queue_that_never_leaves_is_an_m_m_1():
    market = one_a_side({"rate": 4, "cost": 1}, {"rate": 5, "patience": 0, "loss": 7}, reward=0)
    assert [gm.exact_cost(market, "longest").cost, gm.solve(market).cost] == pytest.approx([4 + 7] * 2)
    assert gm.evaluate(market, lambda x: 0, 200_000).stable is False
    with pytest.raises(
        gm.ModelError, match=r"demand \{d\} never leaves and arrives at rate 5.*\{s\}, arrives at rate 5"
    ):
        one_a_side({"rate": 5}, {"rate": 5, "patience": 1})


@pytest.mark.parametrize(("time", "money"), [(1e-6, 1), (1e6, 1e-9), (1, 1e9)])
def test_other_units(time, money):
    rides = gm.scenario("Rides")
    scales = {"rate": time, "cost": time * money, "patience": 1 / time, "loss": money}
    sides = [
        {name: {key: row[key] * scales[key] for key in row} for name, row in side.items()} for side in rides.described()
    ]
    market = gm.Market(dict(zip(rides.edges, rides.rewards * money, strict=True)), *sides)
    found = gm.solve(market).cost, gm.bound(market).value, gm.exact_cost(market, "lp").cost
    assert np.array(found) / (time * money) == pytest.approx([-33.9251, -39.5, -30.8762], abs=1e-3)


class Asked(gm.Policy):
    deterministic = False

    def decide(self, states):
        return gm.make_policy("longest", self.model).decide(states)


def test_every_route_follows_the_same_path(monkeypatch):
    market = mixed()
    monkeypatch.setattr(methods, "_MOST_CACHED_EVENTS", 0)
    rule = gm.make_policy("longest", market)
    env = gym.Wrapper(gym.make("BipartiteMatching-v0", model=market))
    vector = gym.vector.VectorWrapper(gym.make_vec("BipartiteMatching-v0", 2, model=market))
    policies = [rule, Asked(market), *(gm.as_policy(lambda x: rule(x), each) for each in (env, vector))]
    costs = [
        simulate(market, policy, empty_queues(market, 1), 3, Plan([300])).runner.summary().matches
        for policy in policies
    ]
    assert (np.array(costs) == costs[0]).all()
    exact = gm.exact_cost(market, rule).cost
    direct = gm.evaluate(market, rule, 300_000)
    assert abs(direct.mean - exact) < 2 * direct.half_width < 0.1


@pytest.mark.slow
def test_waiting_lists_in_the_thousands():
    """No home stays empty, so those who leave make up the rest: 2,800 − 1,450 a year."""
    market = gm.load_model(ROOT / "examples/housing.toml")
    estimate = gm.evaluate(market, "longest", 2e6)
    assert estimate.stable is True
    assert estimate.queue_means[:3] @ (1 / market.patience[:3]) == pytest.approx(1_350, rel=0.005)
    assert estimate.mean > gm.bound(market).value
    assert gm.evaluate(market, "longest", 50_000).stable is None


@pytest.mark.parametrize(
    ("graph", "total"),
    [(("01 02 12", (3, 4, 5)), 23 / 10), (("01 02 12 23", (4, 5, 5, 2)), 53 / 15), (CODOMINO, 5039 / 2184)],
)
def test_fcfs_has_its_product_form(graph, total):
    estimate = gm.evaluate(numbered(*graph), "fcfs", 10_000_000)
    assert abs(estimate.mean - total) < 1.5 * estimate.half_width < 0.04


@pytest.mark.parametrize("policy", ["greedy", "fcfs"])
def test_the_distribution_of_a_queue(policy):
    """Pairs of one class that never leaves: it holds one item half the time. The other is an infinite-server queue."""
    market = gm.Market([("a", "a")], classes={"a": {"rate": 1}, "b": {"rate": 40, "patience": 1}})
    own, other = gm.evaluate(market, policy, 2_000_000).queue_distributions
    assert own == pytest.approx([0.5, 0.5], abs=0.01)
    assert other[30:50] == pytest.approx([math.exp(-40) * 40**k / math.factorial(k) for k in range(30, 50)], rel=0.06)
    estimate = gm.evaluate("W", "maxweight" if policy == "greedy" else policy, 1_000_000)
    means = [np.arange(len(each)) @ each for each in estimate.queue_distributions]
    assert means == pytest.approx(estimate.queue_means, rel=0.1, abs=0.01)
