"""The stability conditions agree with listing every set of classes."""

import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import gym_matching as gm
from gym_matching.model.stability import cuts
from tests.helpers.brute_force import all_margins
from tests.helpers.markets import numbered, seeds
from tests.helpers.models import graph_model, random_arguments

CANDY = "01 02 12 45 46 56 234", (1, 1, 1.5, 1, 1.5, 1, 1)


@settings(max_examples=200)
@given(st.integers(0, 10**6), st.integers(2, 7), st.integers(2, 7), st.integers(0, 25), st.booleans())
def test_minimum_cuts_agree_with_listing_every_set(seed, demand, supply, extra, disturb):
    arguments = random_arguments(seed, demand, supply, extra)
    if disturb:
        arguments["demand_rates"]["d1"] *= 1 + seed % 5
    margins = all_margins(arguments["edges"], arguments["demand_rates"], arguments["supply_rates"])
    worst = min(margins, key=lambda subset: round(margins[subset], 12), default=())
    if margins and margins[worst] < 1e-12:
        with pytest.raises(gm.ModelError, match=f"NCond.*demand {{{', '.join(worst)}}}"):
            gm.Model(**arguments)
    else:
        bounds = gm.relax(gm.Model(**arguments))
        assert bounds.bottleneck == worst
        assert bounds.delta == pytest.approx(margins.get(worst, np.inf))


@given(st.integers(0, 10**6), st.integers(2, 7), st.integers(2, 7), st.integers(0, 20), st.booleans())
def test_the_cuts_for_large_graphs_agree_with_listing_every_set(seed, demand, supply, extra, overloaded):
    arguments = random_arguments(seed, demand, supply, extra)
    model = gm.Model(**arguments)
    arguments["demand_rates"]["d0"] *= 1 + 2 * overloaded
    sides = [np.array(list(arguments[f"{side}_rates"].values())) for side in ("demand", "supply")]
    margins = all_margins(arguments["edges"], arguments["demand_rates"], arguments["supply_rates"])
    found = cuts._large_cuts(model.graph, np.concatenate([side / side.sum() for side in sides]))
    assert [each.delta for each in found[:1]] == pytest.approx(sorted(margins.values())[:1], abs=1e-9)


def test_a_large_band_has_its_known_bottleneck():
    assert gm.relax(graph_model(300, lambda i, j: (j - i) % 300 < 40)).delta == pytest.approx(39 / 300)


@given(st.integers(0, 10**6))
def test_stability_agrees_with_listing_every_set(seed):
    rng = np.random.default_rng(seed)
    sides = [
        {f"{side}{i}": {"rate": int(rng.integers(5)), "patience": [None, 1][rng.integers(2)]} for i in range(3)}
        for side in "ds"
    ]
    edges = [pair for pair in itertools.product(*sides) if rng.random() < 0.6]
    rows = sides[0] | sides[1]
    assume(edges and any(row["rate"] for row in rows.values()))
    stable = all(
        sum(rows[name]["rate"] for name in subset)
        < sum(rows[name]["rate"] for name in {b for edge in edges for a, b in (edge, edge[::-1]) if a in subset})
        for side in sides
        for size in (1, 2, 3)
        for subset in itertools.combinations(
            [name for name, row in side.items() if row["rate"] and not row["patience"]], size
        )
    )
    try:
        gm.Market(edges, *sides)
    except gm.ModelError:
        assert not stable
    else:
        assert stable


@pytest.mark.slow
def test_the_stability_test_agrees_with_known_results():
    paw = numbered("01 02 12 23", (4, 4, 3, 1))
    assert [gm.evaluate(paw, name).stable for name in ("priority:order=0,1,2,3", "longest")] == [False, True]
    assert [gm.evaluate(numbered(*CANDY), name).stable for name in ("longest", "virtual-queue")] == [False, True]
    assert gm.diagnose(numbered(*CANDY), "longest").growing == ("3",)


@given(seeds)
def test_a_graph_is_refused_if_and_only_if_an_independent_set_outruns_its_neighbours(seed):
    rng = np.random.default_rng(seed)
    graph = nx.gnp_random_graph(5, 0.7, seed)
    rates = rng.integers(1, 5, 5) * 10.0 ** rng.integers(-5, 6)
    graph.add_edge(0, 1)
    sets = (set(each) for size in range(1, 5) for each in itertools.combinations(graph, size))
    spare = min(
        rates[list(nx.node_boundary(graph, each))].sum() - rates[list(each)].sum()
        for each in sets
        if not graph.subgraph(each).edges
    )
    classes = {node: {"rate": rates[node]} for node in graph}
    if spare > 1e-9 * rates.max():
        assert gm.Market(graph, classes=classes).margin == pytest.approx(spare)
    else:
        with pytest.raises(gm.ModelError, match="No policy is stable"):
            gm.Market(graph, classes=classes)


@pytest.mark.parametrize("rare", [1e-3, 1e-7, 1e-10, 1e-20])
def test_a_rare_class_that_is_unstable_does_not_hide_behind_another(rare):
    def market(server_rate):
        demand = {"a": {"rate": 1, "patience": 1}, "u": {"rate": rare}, "w": {"rate": rare}}
        rates = {"s": 1, "v": server_rate * rare, "x": 5 * rare}
        supply = {name: {"rate": rate, "patience": 1} for name, rate in rates.items()}
        return gm.Market([("a", "s"), ("u", "v"), ("w", "x")], demand, supply)

    assert market(1.1).margin / rare == pytest.approx(0.1)
    with pytest.raises(gm.ModelError, match=r"demand \{u\} never leaves"):
        market(0.9)
