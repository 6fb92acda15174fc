"""The edges of a fitted market: from a list, a matrix or coordinates."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gym_matching as gm
from tests.helpers.logs import ZONES
from tests.helpers.processes import cli

EDGES = {("1", "1"): 5, ("1", "2"): 2, ("2", "2"): 4, ("x", "y"): -1}


@pytest.mark.parametrize(
    "text",
    [
        "demand,supply,reward\n1,1,5\n1,2,2\n2,2,4\nx,y,-1\n",
        "Fares\nReward;Supply;Demand\n5;1;1\n2,0;2;1\n4;2;2\n-1;y;x\n",
        "1,1,5\n1,2,2\n2,2,4\nx,y,-1\n1,1,5\n",
        "rider,car,fare\n1,1,5\n1,2,2\n2,2,4\nx,y,-1\n",
        ",1,2,y\n1,5,2,\n2,0,4,\nx,,,-1\n",
        "zone,1,2,x\n1,5,,\n2,2,4,\ny,,,-1\n",
    ],
)
def test_edges_from_a_list_or_a_matrix(text, tmp_path):
    (tmp_path / "edges.csv").write_text(text)
    market = gm.fit_market(ZONES, edges=tmp_path / "edges.csv")
    assert dict(zip(market.edges, market.rewards, strict=True)) == EDGES


def test_edges_in_python_and_what_is_wrong_with_them():
    matrix = pd.DataFrame([[5, 2, 0], [0, 4, 0], [0, 0, -1]], ["1", "2", "x"], ["1", "2", "y"])
    assert gm.fit_market(ZONES, edges=matrix) == gm.fit_market(ZONES, edges=EDGES)
    with pytest.warns() as caught:
        assert gm.fit_market(ZONES, edges=[("1", "1"), ("1", "q")], reward=3).rewards.tolist() == [3]
    assert "Left out 1 edges of classes that have no arrivals, {q}" in str(caught[0].message)
    assert "demand {2, x} has no edge" in str(caught[1].message)
    for settings, words in [
        ({"edges": [("a", "b")]}, "joins none"),
        ({"edges": [("1", "1", 1), ("1", "1", 2)]}, "two rewards"),
        ({"radius": 1}, "--coordinates"),
        ({"coordinates": {"1": (0, 0)}}, "--radius"),
        ({"demand": {"rate": 1}}, "Unknown parameter of the demand"),
    ]:
        with pytest.raises(ValueError, match=words):
            gm.fit_market(ZONES, **settings)


def test_edges_from_coordinates_and_parameters_for_a_side(tmp_path):
    flat = gm.fit_market(
        ZONES, coordinates={"1": (0, 0), "2": (3, 4), "x": (9, 9), "y": (9, 9)}, radius=5, reward=7, distance_cost=1
    )
    assert flat.rewards.tolist() == [7, 2, 2, 7, 7]
    pl.DataFrame(ZONES).write_csv(tmp_path / "log.csv")
    (tmp_path / "places.csv").write_text("Zone,Lng,Lat\n1,-0.1278,51.5074\n2,2.3522,48.8566\nx,179.9,0\ny,-179.9,0\n")
    flags = "--coordinates places.csv --radius 350 --reward 0 --distance-cost 1 "
    flags += "--demand-patience 0.5 --supply-cost 2 --demand-loss 3"
    assert cli("fit", "log.csv", "--out", "m.toml", *flags.split(), cwd=tmp_path).returncode == 0
    market = gm.load_model(tmp_path / "m.toml")
    assert -market.rewards == pytest.approx([0, 343.6, 343.6, 0, 22.24], abs=0.1)
    assert (market.patience[0], market.costs.tolist(), market.losses.tolist()) == (
        0.5,
        [0] * 3 + [2] * 3,
        [3] * 3 + [0] * 3,
    )


def test_many_classes_get_placeholders_within_the_limits():
    market = gm.fit_market({"time": range(600), "side": list("ds") * 300, "class": [f"c{k}" for k in range(600)]})
    assert (len(market.classes), len(np.unique(market.ends))) == (600, 600)


@pytest.mark.slow
def test_a_log_with_no_side_column(tmp_path):
    rng = np.random.default_rng(1234)  # Not a seed of the replays, whose patience would then follow the class.
    names = rng.choice(["car", "north", "south"], 20_000, p=[3 / 8, 3 / 8, 2 / 8])
    arrivals = pl.DataFrame({"time": rng.exponential(1 / 8, len(names)).cumsum(), "class": names})
    arrivals.write_csv(tmp_path / "log.csv")
    (tmp_path / "edges.csv").write_text("one,two,three,reward\ncar,north,,3\nnorth,north,car,7\nsouth,,,0\n")
    assert (
        cli(
            "fit",
            "log.csv",
            "--out",
            "m.toml",
            "--edges",
            "edges.csv",
            "--patience",
            2,
            "--plot",
            "m.png",
            cwd=tmp_path,
        ).returncode
        == 0
    )
    market = gm.load_model(tmp_path / "m.toml")
    assert market.edges == (("car", "north"), ("car", "north", "north"), ("south",))
    assert (market.rates.tolist(), market.patience.tolist()) == (pytest.approx([3, 3, 2], rel=0.05), [2] * 3)
    # A short log is quick to solve in hindsight, but it takes a long one to rank the policies.
    arrivals.head(250).write_csv(tmp_path / "short.csv")
    table = gm.benchmark("Pool", log=tmp_path / "short.csv", baselines=["bid-price", "greedy"], draws=4)
    assert table.hindsight < min(table["bid-price"].cost, table["greedy"].cost)
    costs = {name: gm.replay("Pool", name, tmp_path / "log.csv").cost for name in ("bid-price", "greedy")}
    assert costs["bid-price"] < costs["greedy"]
    with pytest.raises(gm.ModelError, match="has no sides, and Rides has two"):
        gm.replay("Rides", "greedy", tmp_path / "log.csv")
