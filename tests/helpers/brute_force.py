"""Brute-force answers that share no code with the package."""

import itertools

import numpy as np
from scipy.linalg import expm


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


def periodic_means(market, matches_in, most=24):
    """The mean queues of a market of two classes, from its generator. `matches_in` says in which parts it matches."""
    states = list(itertools.product(range(most), repeat=2))
    length = market.period / len(market.cycle)
    flows = []
    for rates, matching in zip(market.cycle.rates, matches_in, strict=True):
        block = np.zeros((len(states) + 2,) * 2)  # The last two columns integrate the queues.
        for row, x in enumerate(states):
            for unit, rate, patience, count in zip(np.eye(2, dtype=int), rates, market.patience, x, strict=True):
                joined = x + unit - (matching and (x + unit).all())
                for target, pace in (joined, rate), (x - unit, count / patience):
                    block[row, target.clip(0, most - 1) @ [most, 1]] += pace
                    block[row, row] -= pace
            block[row, -2:] = x
        flows.append(expm(block * length))
    whole = np.linalg.multi_dot(flows)
    return np.linalg.matrix_power(whole[:-2, :-2], 32)[0] @ whole[:-2, -2:] / market.period
