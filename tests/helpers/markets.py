"""Small and random markets."""

import itertools
from contextlib import suppress

import numpy as np
from hypothesis import strategies as st

import gym_matching as gm

seeds = st.integers(0, 10**6)
CODOMINO = "01 02 12 14 23 34 35 45", (4, 5, 5, 3, 3, 2)


def random_market(seed, most=3, patient=True):
    """Some classes cannot wait, some are rare, and some never leave. The units of time and money are its own."""
    for attempt in itertools.count():
        rng = np.random.default_rng([seed, attempt])
        time, money = 10.0 ** rng.integers(-3, 4, 2)
        sides = [
            {
                f"{side}{i}": {
                    "rate": time * rng.choice([0.01, 0.5, 1, 2, 3]),
                    "cost": time * money * rng.uniform(0.1, 2),
                    "patience": rng.choice([0, np.inf if patient else 1, 0.3, 0.7, 1.5]) / time,
                    "loss": money * rng.integers(3),
                }
                for i in range(rng.integers(1, most + 1))
            }
            for side in "ds"
        ]
        edges = {pair: money * rng.uniform(-1, 5) for pair in itertools.product(*sides) if rng.random() < 0.7}
        with suppress(gm.ModelError):
            market = gm.Market(edges, *sides)
            if market.margin > 0.4 * time:
                return market


def random_day(seed, most=3, patient=True):
    """A random market with a cycle, with patience of other shapes, or with both. Some parts bring nobody."""
    market = random_market(seed, most, patient)
    rng = np.random.default_rng(seed)
    cyclic, shaped = [(True, False), (False, True), (True, True)][seed % 3]
    sides = market.described()
    parts = rng.choice([2, 3, 24])
    for row in (*sides[0].values(), *sides[1].values()):
        if cyclic:
            profile = rng.permutation(np.r_[1, rng.choice([0, 0.2, 1, 8], parts - 1)])
            row["rate"] = row["rate"] * profile / profile.mean()
        if shaped:
            row["shape"] = rng.choice([0.6, 1, 3, np.inf])
    period = rng.choice([0.3, 20, 200]) / market.rates.sum() if cyclic else None
    return gm.Market(dict(zip(market.edges, market.rewards, strict=True)), *sides, period=period)


def random_hypergraph(seed, most=3, patient=True):
    """A market with no sides, whose edges have one to three classes or, now and then, four. Classes repeat."""
    for attempt in itertools.count():
        rng = np.random.default_rng([seed, attempt])
        demand, supply = (random_day if seed % 4 == 3 else random_market)(
            int(rng.integers(10**6)), most, patient
        ).described()
        classes = dict(list((demand | supply).items())[: most + 1])
        period = 5 / np.max(demand["d0"]["rate"]) if any(np.ndim(row["rate"]) for row in classes.values()) else None
        money = max(row["cost"] / np.max(row["rate"]) for row in classes.values())
        sizes = rng.choice([1, 2, 2, 3, 3, 4], len(classes) + 1)
        edges = {
            tuple(sorted(rng.choice(list(classes), size).tolist())): money * rng.uniform(-0.1, 1) for size in sizes
        }
        with suppress(gm.ModelError):
            market = gm.Market(edges, classes=classes, period=period)
            if market.margin > 0.1 * market.rates.sum():
                return market


def any_market(seed, most=3):
    """Of each kind in turn."""
    return (random_market, random_day, random_hypergraph)[seed % 3](seed // 3, most)


def numbered(edges, rates, rewards=None, **figures):
    """Without rewards, the cost is the total queue."""
    classes = {str(i): {"rate": rate, "cost": int(rewards is None)} | figures for i, rate in enumerate(rates)}
    return gm.Market(
        dict(zip(map(tuple, edges.split()), rewards or itertools.repeat(0), strict=False)), classes=classes
    )


def two_rushes():
    """The cheap class comes in the morning, and the premium one after it. Supply must be kept for then."""
    demand = {"cheap": {"rate": [6, 0], "patience": 0}, "=dear": {"rate": [0, 6], "patience": 0}}
    supply = {"car": {"rate": [5, 0], "patience": 20, "cost": 0.01}}
    return gm.Market({("cheap", "car"): 1, ("=dear", "car"): 5}, demand, supply, period=4, unit="hour")


def pair(demand=(), supply=(), period=6, reward=0):
    return gm.Market(
        {("a", "b"): reward},
        {"a": {"rate": [1, 9, 2], "cost": 1, "patience": 1} | dict(demand)},
        {"b": {"rate": [4, 2, 5], "patience": 2} | dict(supply)},
        period=period,
    )


def impatient_callers(shape, **caller):
    return gm.Market(
        [("a", "b")], {"a": {"rate": 3, "patience": 1, "shape": shape} | caller}, {"b": {"rate": 4, "patience": 0}}
    )


def mixed(**changes):
    """With a class that cannot wait, one that never leaves, and one that never comes."""
    demand = {"now": {"rate": 2, "patience": 0, "loss": 3}, "ever": {"rate": 0.5, "cost": 1}, "none": {"rate": 0}}
    supply = {"a": {"rate": 1, "cost": 0.1, "patience": 2}, "b": {"rate": 1.5, "cost": 0.2, "patience": 1, "loss": 1}}
    return gm.Market(
        **{
            "edges": {("now", "a"): 4, ("now", "b"): 1, ("ever", "b"): 2, ("none", "a"): 9},
            "demand": demand,
            "supply": supply,
        }
        | changes
    )
