"""`where` and `missing`, and a market that remembers them."""

import json

import gymnasium as gym
import pandas as pd
import polars as pl
import pytest
from gymnasium.envs.registration import EnvSpec

import gym_matching as gm
from tests.helpers.processes import cli
from tests.helpers.reference import FIXTURES

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*left out 1 arrivals with no class")

TABLE = {
    "time": ["0", "1", "2", "4", "soon", "8"],
    "side": ["d", "s", "d", "s", "robot", "d"],
    "class": ["a", "a", "?", "a", "a", "a"],
    "Home City": ["Paris", "paris", "Lyon", "Nice", None, "Paris"],
    "floor": [7, 7, 8, 7, 9, None],
}


@pytest.fixture(params=["mapping", "pandas", "lazy", "csv", "xlsx"])
def source(request, tmp_path):
    frame = pl.DataFrame(TABLE)
    if request.param in ("csv", "xlsx"):
        path = tmp_path / f"log.{request.param}"
        frame.write_csv(path) if request.param == "csv" else frame.write_excel(path)
        return path
    return {"mapping": TABLE, "pandas": pd.DataFrame(TABLE), "lazy": frame.lazy()}[request.param]


def test_where_selects_before_anything_is_read(source):
    for where, times in [
        ("home city=Paris", [0, 1, 8]),
        (["Home City=Paris", "Home City == Nice", "floor=7"], [0, 1, 4]),
        ({"Home City": ["Paris", "Lyon"]}, [0, 1, 2, 8]),
        ({"floor": 7}, [0, 1, 4]),
        (["floor!=9", "floor!=8"], [0, 1, 4, 8]),
        ("Home City!=", [0, 1, 2, 4, 8]),
    ]:
        log = gm.read_log(source, where=where)
        assert (log.times.tolist(), sum(log.skipped.values()), log.warnings) == (times, 6 - len(times), ())
    with pytest.warns(match="left out 1 arrivals with no class, 1 arrivals with no side"):
        assert gm.read_log(source, missing="SOON, robot,?").times.tolist() == [0, 1, 4, 8]


def test_where_with_both_sides_in_a_row_or_a_table_for_each():
    trips = {"start": [0, 1, 2], "end": [3, 4, 5], "kind": ["test", "real", "real"]}
    log = gm.read_log(trips, "start", "end", where="kind=real")
    assert (len(log), sum(log.skipped.values())) == (4, 2)
    assert len(gm.read_log([trips, {"end": [3, 4, 5]}], "start", "end", where="kind!=test")) == 5
    with pytest.warns(match="No row has 'tset'"):
        gm.read_log(trips, "start", "end", where="kind!=tset")


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("flor=7", "no column 'flor' for --where.*floor"),
        ("floor>=7", "COLUMN=VALUE"),
        ([7], "COLUMN=VALUE"),
        ("Home City=Rome", "No row has 'Rome'.*Paris"),
        (["floor=8", "Home City=Nice"], "No row meets all"),
        ({"floor": []}, "selects no row"),
    ],
)
def test_a_wrong_condition_is_refused(where, message):
    with pytest.raises(ValueError, match=message):
        gm.read_log(TABLE, where=where)


def test_a_market_remembers_them_in_version_4(tmp_path):
    fitted = gm.fit_market(gm.read_log(TABLE, where="Home City!=", missing="?"))
    gm.save_model(fitted, tmp_path / "m.json")
    assert json.loads((tmp_path / "m.json").read_text())["version"] == 4
    for market in fitted, gm.load_model(tmp_path / "m.json"), gm.load_model(FIXTURES / "fitted_v4.toml"):
        assert gm.fit_market(TABLE, like=market).rates.tolist() == [0.25, 0.25]
        assert gm.benchmark(market, log=TABLE, baselines=["greedy"], draws=1)["greedy"].arrivals == (2, 2)
    pl.DataFrame(TABLE).write_csv(tmp_path / "log.csv")
    env = gym.make("BipartiteMatching-v0", model=fitted, log=tmp_path / "log.csv")
    assert len(gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.log) == 4
    gm.save_model(gm.fit_market(gm.read_log(pl.DataFrame(TABLE).head(2), where=[], missing="")), tmp_path / "m.json")
    assert json.loads((tmp_path / "m.json").read_text())["version"] == 2


@pytest.mark.slow
def test_the_flags_are_remembered_and_can_be_replaced(tmp_path):
    pl.DataFrame(TABLE).write_csv(tmp_path / "log.csv")
    flags = "--where", "floor!=9", "--where", "Home City!=Nice", "--missing", "?"
    assert "Fitted to 3 arrivals" in cli("fit", "log.csv", "--out", "a.toml", *flags, cwd=tmp_path).stdout
    again = cli("fit", "log.csv", "--out", "b.toml", "--like", "a.toml", "--where", "floor!=9", cwd=tmp_path)
    assert "Fitted to 4 arrivals" in again.stdout


def test_an_unreadable_value_is_given_its_row_and_a_condition_that_leaves_it_out(write):
    rows = [f"R{day},2025-03-0{day} 10:00,{'ds'[day % 2]},a,{'qa' if day < 3 else 'prod'}" for day in range(1, 7)]
    path = write("Ref,time,side,class,env", *rows, "Total,6,,,")
    with pytest.raises(ValueError, match=r"--missing.* row 7 below the header.* --where 'Ref!=Total'"):
        gm.read_log(path, where="env!=qa")
    assert len(gm.read_log(path, where=["env!=qa", "Ref!=Total"])) == 4
