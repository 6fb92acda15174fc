"""Reference values, random models, and brute-force answers that share no code with the package."""

import itertools
import json
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

import gym_matching as gm

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
REFERENCE = json.loads((FIXTURES / "reference.json").read_text())
"""Values from a separate implementation: exact to the digits shown, and the optima to ±0.003."""
SMALL = "N", "NN", "NNLight", "W"
COMMAND = sys.executable, "-m", "gym_matching"


def reference_cost(scenario, policy):
    return REFERENCE["scenarios"][scenario]["average_cost"][policy]


def cli(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=600, **options)


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=600, **options)


def n_arguments(**changes):
    """The arguments of the scenario N."""
    return {
        "edges": [("d1", "s1"), ("d1", "s2"), ("d2", "s2")],
        "demand_costs": {"d1": 1, "d2": 3},
        "supply_costs": {"s1": 3, "s2": 1},
        "demand_rates": {"d1": 0.55, "d2": 0.45},
        "supply_rates": {"s1": 0.5, "s2": 0.5},
    } | changes


def complete_model():
    return gm.Model(**n_arguments(edges=list(itertools.product(["d1", "d2"], ["s1", "s2"]))))


def random_arguments(seed, demand, supply, extra_edges=1, joint=False, max_matches=4):
    """A connected graph whose rates come from a positive flow, so NCond holds. Small integers make ties."""
    rng = np.random.default_rng(seed)
    edges, placed = {(0, 0)}, [[0], [0]]
    for side, node in rng.permutation([(0, i) for i in range(1, demand)] + [(1, j) for j in range(1, supply)]).tolist():
        other = int(rng.choice(placed[1 - side]))
        edges.add((other, node) if side else (node, other))
        placed[side].append(node)
    edges |= {(int(rng.integers(demand)), int(rng.integers(supply))) for _ in range(extra_edges)}
    edges = rng.permutation(sorted(edges)).tolist()
    flow = np.zeros((demand, supply))
    flow[tuple(np.transpose(edges))] = rng.integers(1, 4, len(edges))
    arguments = {
        "edges": [(f"d{i}", f"s{j}") for i, j in edges],
        "demand_costs": {f"d{i}": int(rng.integers(1, 4)) for i in range(demand)},
        "supply_costs": {f"s{j}": int(rng.integers(1, 4)) for j in range(supply)},
        "max_matches": max_matches,
    }
    if joint:
        law = flow + np.outer(flow.sum(axis=1), flow.sum(axis=0)) / flow.sum()
        return arguments | {"arrivals": {(f"d{i}", f"s{j}"): p for (i, j), p in np.ndenumerate(law)}}
    return arguments | {
        "demand_rates": dict(zip(arguments["demand_costs"], flow.sum(axis=1), strict=True)),
        "supply_rates": dict(zip(arguments["supply_costs"], flow.sum(axis=0), strict=True)),
    }


def models(most=4, matches=(2, 4)):
    sizes = st.integers(2, most)
    return st.builds(
        random_arguments, st.integers(0, 10**6), sizes, sizes, st.integers(0, 4), st.booleans(), st.integers(*matches)
    ).map(lambda arguments: gm.Model(**arguments))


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
    market, rng = random_market(seed, most, patient), np.random.default_rng(seed)
    cyclic, shaped = [(True, False), (False, True), (True, True)][seed % 3]
    sides, parts = market.described(), rng.choice([2, 3, 24])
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


def log_for(market, seed, rows, slower=1):
    """With tied times, and with the patience of some rows."""
    rng = np.random.default_rng(seed)
    kinds = rng.choice(len(market.classes), rows, p=market.rates / market.rates.sum())
    gap = slower / market.rates.sum()
    columns = {
        "time": np.r_[0, 1 + rng.integers(3, size=rows - 1).cumsum()] * gap,
        "side": np.where(kinds < len(market.demand), "demand", "supply"),
        "class": np.array(market.classes)[kinds],
        "patience": rng.choice([0, 2 * gap, np.inf, np.nan, np.nan, np.nan], rows),
    }
    return gm.read_log(columns, columns={} if market.supply else {"side": None})


def last_that_fits(observation, action_mask):
    return int(np.flatnonzero(action_mask)[-1])


def random_states(model, count, seed=0, most=12):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(0, most, count)
    sides = (rng.dirichlet(np.full(len(side), 0.5), count) for side in (model.demand, model.supply))
    return np.hstack([rng.multinomial(sizes, shares) for shares in sides])


def all_matchings(model):
    """Each vector of U◇ with its first tuple of edges, in action order."""
    found = {}
    for size in range(model.max_matches + 1):
        for edges in itertools.combinations_with_replacement(range(len(model.edges)), size):
            vector = [0] * len(model.classes)
            for edge in edges:
                demand, supply = model.edges[edge]
                vector[model.demand.index(demand)] += 1
                vector[len(model.demand) + model.supply.index(supply)] += 1
            found.setdefault(tuple(vector), edges)
    return found


def all_margins(edges, demand_rates, supply_rates):
    """δ of each proper demand set whose neighbours are not all of supply, smaller sets first."""
    margins = {}
    for size in range(1, len(demand_rates)):
        for subset in itertools.combinations(demand_rates, size):
            near = {s for d, s in edges if d in subset}
            if len(near) < len(supply_rates):
                offer = sum(supply_rates[s] for s in near) / sum(supply_rates.values())
                margins[subset] = offer - sum(demand_rates[d] for d in subset) / sum(demand_rates.values())
    return margins


def rollout(env, policy, steps, seed=0, **options):
    """The observations, rewards and infos of one loop, with the reset's observation first."""
    observations, rewards, infos = [env.reset(seed=seed, options=options)[0]], [], []
    for _ in range(steps):
        observation, reward, _, _, info = env.step(policy(observations[-1]))
        observations.append(observation)
        rewards.append(reward)
        infos.append(info)
    return np.array(observations), np.array(rewards), infos


def graph_model(size, fits, cost=lambda i: 1, **settings):
    """Equal rates on size + size classes, of which demand i and supply j share an edge if `fits(i, j)`."""
    costs = [{f"{side}{i}": cost(i) for i in range(size)} for side in "ds"]
    edges = [(f"d{i}", f"s{j}") for i in range(size) for j in range(size) if fits(i, j)]
    return gm.Model(edges, *costs, *(dict.fromkeys(side, 1) for side in costs), **settings)
