"""Seeded random models of the kinds that the scenarios do not cover."""

import itertools
from collections.abc import Iterator

import numpy as np

import gym_matching as gm
from gym_matching.workload.process import memory_slots, tight_workloads

KINDS = "rare class", "skewed costs", "joint arrivals", "several tight sets", "plain"


def random_model(seed: int, kind: str, most: int = 4) -> gm.Model:
    """A random tree with up to one more edge. Its rates come from a positive flow, so NCond holds."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    sizes = rng.integers(2, most + 1, 2)
    edges, placed = {(0, 0)}, ([0], [0])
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
    named, name = [(f"d{i}", f"s{j}") for i, j in sorted(edges)], f"{kind} {seed}"
    if kind == "joint arrivals":
        law = flow * rng.uniform(0.2, 2) + np.outer(flow.sum(axis=1), flow.sum(axis=0)) / flow.sum()
        return gm.Model(named, *costs, arrivals={(f"d{i}", f"s{j}"): p for (i, j), p in np.ndenumerate(law)}, name=name)
    rates = [dict(zip(side, flow.sum(axis=1 - axis), strict=True)) for axis, side in enumerate(costs)]
    return gm.Model(named, *costs, *rates, name=name)


def random_models(most: int = 4, longest_memory: float = 2_000) -> Iterator[gm.Model]:
    """The kinds in turn, without end. Models whose queues take longer to forget their start are left out."""
    seeds = itertools.count()
    for kind in itertools.cycle(KINDS):
        while True:
            model = random_model(next(seeds), kind, most)
            if memory_slots(model) < longest_memory and len(tight_workloads(model)) > (kind == "several tight sets"):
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
