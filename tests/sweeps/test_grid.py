"""The cells of a sweep, and the rows and files that it keeps."""

import csv
import shutil

import pytest

import gym_matching as gm
from gym_matching.sweeps.summary import summarise
from tests.helpers.markets import pair
from tests.helpers.processes import cli, finished
from tests.helpers.reference import FIXTURES


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_the_grid_and_its_rows(tmp_path):
    out = tmp_path / "grid.csv"
    grid = "--model NN --model N --delta 0.05,0.02 --policy h-mwt --policy fcfs --param tau=2,5 --seed 1 --jobs 1"
    assert cli("sweep", *grid.split(), "--steps", 100_000, "--out", out).returncode == 0
    table = {(row["model"], row["delta"], row["policy"], row["tau"]): row for row in rows(out)}
    assert len(table) == len(rows(out)) == 9
    expected = gm.evaluate(gm.scenario("NN", 0.02), "h-mwt:tau=5", 100_000, seed=1)
    assert float(table["NN", "0.02", "h-mwt", "5"]["mean"]) == expected.mean
    assert table["N", "", "fcfs", ""]["optimum"] == "17.6994"


def test_a_failing_cell_is_reported_and_loses_no_other(tmp_path):
    out = tmp_path / "f.csv"
    grid = "--model NN --delta 0.1,0.9 --policy h-mwt --param tau=-1,1 --steps 50000 --jobs 1"
    result = cli("sweep", *grid.split(), "--out", out)
    assert result.returncode == 1
    assert "NN h-mwt delta=0.1 tau=-1 seed=0 failed: PolicyError: tau must be" in result.stderr
    assert [row["status"] for row in rows(out)] == ["failed", "stable", "failed", "failed"]
    assert len(finished(out)) == 1


@pytest.mark.slow
def test_training_cells_give_the_same_agents_on_any_number_of_workers(tmp_path):
    parameters = {"train_steps": 2_048, "environments": 8, "evaluations": 1, "evaluation_steps": 10_000}
    one, two = (
        gm.sweep(
            "N", tmp_path / f"{jobs}.csv", algorithms=["ppo", "dqn"], parameters=parameters, steps=20_000, jobs=jobs
        )
        for jobs in (1, 2)
    )
    assert (one.rows, one.failed) == (two.rows, 0)
    agents = [tmp_path / f"{jobs}.csv.cells" / one.rows[0]["agent"] for jobs in (1, 2)]
    assert agents[0].read_bytes() == agents[1].read_bytes()
    scored = gm.sweep("N", tmp_path / "again.csv", policies=agents[0], steps=20_000, jobs=1)
    assert scored.rows[0]["mean"] == one.rows[0]["mean"]


def test_an_edited_model_is_run_again_and_a_foreign_file_is_kept(tmp_path):
    def run():
        return gm.sweep(tmp_path / "m.toml", tmp_path / "s.csv", policies="maxweight", steps=1_000, jobs=1).skipped

    gm.save_model(gm.scenario("N"), tmp_path / "m.toml")
    assert (run(), run()) == (0, 1)
    next(iter(finished(tmp_path / "s.csv"))).write_text('{"vers')
    assert (run(), run()) == (0, 1)
    gm.save_model(gm.scenario("W"), tmp_path / "m.toml")
    assert run() == 0
    with pytest.raises(FileExistsError, match="another --out"):
        gm.sweep("N", tmp_path / "m.toml", policies="maxweight")


def test_cell_format_1_still_counts_as_finished(tmp_path):
    shutil.copytree(FIXTURES / "sweep-v1.csv.cells", tmp_path / "s.csv.cells")
    result = gm.sweep("N", tmp_path / "s.csv", policies="h-mwt", parameters={"tau": 7}, steps=100_000, jobs=1)
    assert (result.skipped, result.rows[0]["mean"]) == (1, pytest.approx(17.7359, abs=1e-3))


@pytest.mark.usefixtures("in_tmp_path")
def test_a_sweep_has_default_policies_and_notes_other_releases(monkeypatch):
    assert [row["policy"] for row in gm.sweep("N", "g.csv", steps=1e4, jobs=1).rows] == ["h-mwt", "maxweight"]
    monkeypatch.setattr(gm, "__version__", "9")
    with pytest.warns(match="--redo-old"):
        assert gm.sweep("N", "g.csv", steps=1e4, jobs=1).old == 2
    redone = gm.sweep("N", "g.csv", steps=1e4, jobs=1, redo_old=True)
    assert (redone.skipped, {row["release"] for row in redone.rows}) == (0, {"9"})


def test_a_sweep(tmp_path):
    gm.save_model(pair(supply={"shape": 3}), tmp_path / "m.toml")
    result = cli(
        "sweep", "--model", tmp_path / "m.toml", "--policy", "fcfs", "--steps", 20_000, "--out", tmp_path / "out.csv"
    )
    assert result.returncode == 0, result.stderr
    expected = gm.evaluate(tmp_path / "m.toml", "fcfs", 20_000).mean
    assert f"{expected:.6f}"[:-1] in (tmp_path / "out.csv").read_text()


def test_the_interquartile_mean_ignores_the_outer_quarters():
    costs = [1, 2, 3, 4, 5, 6, 100, None]
    rows = [
        {"model": "N", "seed": seed, "mean": cost, "status": "stable" if cost else "unstable"}
        for seed, cost in enumerate(costs)
    ]
    (row,) = summarise([*rows, {"model": "N", "seed": 9, "mean": None, "status": "failed"}]).rows
    assert (row["iqm"], row["seeds"], row["unstable"], row["missing"]) == (4.5, 8, 1, 1)
    assert 1 <= row["low"] < 4.5 < row["high"]
