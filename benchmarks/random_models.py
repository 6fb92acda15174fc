"""Seeded random models of the kinds that the scenarios do not cover."""

import itertools
from collections.abc import Iterator

import numpy as np

import gym_matching as gm
from gym_matching.relaxations.workload import memory_steps, tight_workloads

KINDS = "rare class", "skewed costs", "joint arrivals", "several tight sets", "plain"


def random_model(seed: int, kind: str, most: int = 4) -> gm.Model:
    """A random tree with up to one more edge. Its rates come from a positive flow, so NCond holds."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    sizes = rng.integers(2, most + 1, 2)
    edges = {(0, 0)}
    placed = ([0], [0])
    nodes = [(side, i) for side in (0, 1) for i in range(1, sizes[side])]
    for side, node in rng.permutation(nodes).tolist():
        other = int(rng.choice(placed[1 - side]))
        edges.add((other, node) if side else (node, other))
        placed[side].append(node)
    if sizes.prod() > 6 and rng.random() < 0.4:
        edges.add(tuple(rng.integers(sizes).tolist()))
    flow = np.zeros(sizes)
    flow[tuple(np.transpose(sorted(edges)))] = rng.uniform(0.3, 1.5, len(edges))
    if kind == "rare class":
        rare = flow if rng.random() < 0.5 else flow.T
        rare[np.count_nonzero(rare, axis=1).argmin()] *= 10 ** rng.uniform(-3, -1.5)
    spread = 2.0 if kind in ("skewed costs", "rare class") else 0.5
    costs = [
        {f"{side}{i}": float(np.exp(rng.uniform(-spread, spread))) for i in range(n)}
        for side, n in zip("ds", sizes, strict=True)
    ]
    named = [(f"d{i}", f"s{j}") for i, j in sorted(edges)]
    name = f"{kind} {seed}"
    if kind == "joint arrivals":
        joint = flow * rng.uniform(0.2, 2) + np.outer(flow.sum(axis=1), flow.sum(axis=0)) / flow.sum()
        return gm.Model(
            named, *costs, arrivals={(f"d{i}", f"s{j}"): p for (i, j), p in np.ndenumerate(joint)}, name=name
        )
    rates = [dict(zip(side, flow.sum(axis=1 - axis), strict=True)) for axis, side in enumerate(costs)]
    return gm.Model(named, *costs, *rates, name=name)


def random_models(most: int = 4, longest_memory: float = 2_000) -> Iterator[gm.Model]:
    """The kinds in turn, without end. Models whose queues take longer to forget their start are left out."""
    seeds = itertools.count()
    for kind in itertools.cycle(KINDS):
        while True:
            model = random_model(next(seeds), kind, most)
            if memory_steps(model) < longest_memory and len(tight_workloads(model)) > (kind == "several tight sets"):
                yield model
                break


def random_market(seed: int) -> gm.Market:
    """Rates and costs over two orders of size. Some classes cannot wait, and some never leave. It may be unstable."""
    rng = np.random.default_rng(seed)

    def described() -> dict[str, float]:
        patience = rng.choice([0, np.inf, *10 ** rng.uniform(-0.7, 0.5, 6)])
        return {
            "rate": 10 ** rng.uniform(-1.5, 0.5),
            "cost": 10 ** rng.uniform(-1.5, 0.5),
            "patience": patience,
            "loss": rng.uniform(0, 3),
        }

    sides = [{f"{side}{i}": described() for i in range(rng.integers(2, 4))} for side in "ds"]
    return gm.Market({pair: rng.uniform(0, 5) for pair in itertools.product(*sides) if rng.random() < 0.6}, *sides)


def random_day(seed: int) -> gm.Market:
    """A random market with a cycle, with patience of other shapes, or with both. It may be unstable."""
    market = random_market(seed)
    rng = np.random.default_rng([seed, 1])
    cyclic, shaped = [(True, False), (False, True), (True, True)][seed % 3]
    sides = market.described()
    parts = rng.choice([2, 5, 24])
    for row in (*sides[0].values(), *sides[1].values()):
        if cyclic:
            profile = np.exp(rng.normal(0, 1.2, parts)) * (rng.random(parts) > 0.15) + np.eye(parts)[0] * 0.01
            row["rate"] = row["rate"] * profile / profile.mean()
        if shaped:
            row["shape"] = rng.choice([0.5, 1, 2, 5, np.inf])
    edges = dict(zip(market.edges, market.rewards, strict=True))
    return gm.Market(edges, *sides, period=10 ** rng.uniform(0, 2.5) if cyclic else None)


def zones(width: int, height: int, reach: int = 2) -> gm.Market:
    """Riders and cars on a grid, with figures like City's. A car serves riders up to `reach` zones away."""
    rng = np.random.default_rng(0)
    places = {f"{x}.{y}": (x, y) for x in range(width) for y in range(height)}
    demand = {name: {"rate": rng.gamma(3, 1.5), "cost": 0.5, "patience": 0.5, "loss": 1} for name in places}
    supply = {name: {"rate": rng.gamma(2, 2.0), "cost": 0.2, "patience": 1.5} for name in places}
    edges = {}
    for rider, (x, y) in places.items():
        fare = rng.uniform(4, 9)
        for dx, dy in itertools.product(range(-reach, reach + 1), repeat=2):
            if abs(dx) + abs(dy) <= reach and (car := f"{x + dx}.{y + dy}") in places:
                edges[rider, car] = fare - 1.5 * (abs(dx) + abs(dy))
    return gm.Market(edges, demand, supply, name=f"{len(places):,} + {len(places):,} zones")
