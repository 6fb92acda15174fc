"""Building a market, what is refused, and its random events."""

import json
import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gym_matching as gm
from tests.helpers.markets import numbered, pair, random_hypergraph
from tests.helpers.models import models
from tests.helpers.reference import FIXTURES


@pytest.mark.parametrize(
    ("edges", "rates", "words"),
    [
        ("01 02 12", (1, 1, 2), r"\{2\} never leaves, and arrives at least as fast"),
        ("01 02 12 23", (4, 4, 1e-6, 2e-6), r"3\} never leaves, and arrives at least as fast"),
        ("01 12 23 30", (1, 1, 1, 1), r"\{0, 1, 2, 3\} never leaves, and its edges keep a balance"),
        ("01 12 23 30 44", (1, 2, 1, 1, 1), r"\{0, 1, 2, 3\} never leaves, and its edges keep a balance"),
        ("00", (1, 1), r"\{1\} never leaves, and has no edge"),
        ("01 0x", (1, 1), "unknown class 'x'"),
        ("00000", (1,), "has 5 classes"),
        ("001 010", (1, 1), "is repeated"),
    ],
)
def test_bad_markets_are_refused_with_the_classes_at_fault(edges, rates, words):
    with pytest.raises(gm.ModelError, match=words):
        numbered(edges, rates)


def test_every_way_to_write_one(tmp_path):
    graph = nx.Graph([("0", "0", {"reward": 2}), ("0", "1", {"reward": 3})])
    nx.set_node_attributes(graph, {"0": 4, "1": 1}, "rate")
    expected = numbered("00 01", (4, 1), (2, 3))
    assert gm.Market.from_networkx(graph) == gm.Market.from_incidence([[2, 1], [0, 1]], (4, 1), (2, 3)) == expected
    assert gm.load_model(FIXTURES / "pool_v3.toml") == gm.scenario("Pool")
    for seed, syntax in enumerate(["toml", "json"] * 4):
        gm.save_model(random_hypergraph(seed), tmp_path / f"m.{syntax}")
        assert gm.load_model(tmp_path / f"m.{syntax}") == random_hypergraph(seed)
    assert json.loads((tmp_path / "m.json").read_text())["version"] == 3
    with pytest.raises(gm.ModelError, match="is repeated"):
        gm.Market.from_incidence([[2, 2]], [1])
    with pytest.raises(gm.ModelError, match="not both"):
        gm.Market([("a",)], {"a": {"rate": 1}}, classes={"a": {"rate": 1}})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"supply": {"rate": [1, 2]}}, "supply class 'b' has 2 rates, and the demand class 'a' has 3"),
        ({"period": None}, "demand class 'a' is a list, and the market has no period"),
        ({"supply": {"rate": [1, -2, 3]}}, "supply class 'b' in part 2 is -2"),
        ({"supply": {"rate": [1, [2], 3]}}, "supply class 'b' in part 2"),
        ({"supply": {"rate": []}}, "supply class 'b' has 0 rates"),
        ({"supply": {"rate": [1] * 2_017}}, "supply class 'b' has 2,017 rates. Give from 1 to 2,016"),
        *[({"demand": {"shape": bad}}, "shape of demand class 'a'") for bad in (0, -1, math.nan, "soon", True, [2])],
        *[({"period": bad}, "The period is") for bad in (0, -1, math.inf, "day")],
    ],
)
def test_bad_figures_name_their_class(changes, words):
    with pytest.raises(gm.ModelError, match=words):
        pair(**changes)


@pytest.mark.parametrize(
    "ask",
    [
        lambda: gm.make_policy("h-mwt", "Rides"),
        lambda: gm.baselines.HMWT("Rides"),
        lambda: gm.evaluate("Rides", gm.baselines.MaxWeight("Rides")),
        lambda: gm.make_policy("lp", "N"),
        lambda: gm.relax("Rides"),
        lambda: gm.plots.threshold("Rides"),
    ],
)
def test_what_has_no_meaning_says_what_to_use(ask):
    with pytest.raises(ValueError, match=r"has no meaning for a .* Use "):
        ask()


@given(models(20), st.integers(0, 2**70), st.sampled_from([np.random.PCG64, np.random.PCG64DXSM, np.random.MT19937]))
def test_events_are_those_of_numpys_own_numbers(model, seed, kind):
    ours, numpys = (np.random.Generator(kind(seed)) for _ in range(2))
    for steps in 0, 1, 3_000:
        expected = np.searchsorted(model.dynamics.cumulative, numpys.random(steps), "right")
        assert model.dynamics.draw([ours], steps)[0].tolist() == expected.tolist()
        assert ours.integers(2**30, dtype=np.int32) == numpys.integers(2**30, dtype=np.int32)
