"""Small and random models, and states of them."""

import itertools

import numpy as np
from hypothesis import strategies as st

import gym_matching as gm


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
    edges = {(0, 0)}
    placed = [[0], [0]]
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


def random_states(model, count, seed=0, most=12):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(0, most, count)
    sides = (rng.dirichlet(np.full(len(side), 0.5), count) for side in (model.demand, model.supply))
    return np.hstack([rng.multinomial(sizes, shares) for shares in sides])


def graph_model(size, fits, cost=lambda i: 1, **settings):
    """Equal rates on size + size classes, of which demand i and supply j share an edge if `fits(i, j)`."""
    costs = [{f"{side}{i}": cost(i) for i in range(size)} for side in "ds"]
    edges = [(f"d{i}", f"s{j}") for i in range(size) for j in range(size) if fits(i, j)]
    return gm.Model(edges, *costs, *(dict.fromkeys(side, 1) for side in costs), **settings)


def in_unit(model, unit):
    costs = np.split(model.costs * unit, [len(model.demand)])
    sides = [dict(zip(side, each, strict=True)) for side, each in zip((model.demand, model.supply), costs, strict=True)]
    law = {(model.demand[d], model.supply[s]): p for (d, s), p in np.ndenumerate(model.joint)}
    return gm.Model(model.edges, *sides, arrivals=law, max_matches=model.max_matches)
