import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

import pytest
from distributed import Client
from support import COMMAND, FIXTURES, cli

import gym_matching as gm
from gym_matching.sweeps import workers
from gym_matching.sweeps.grid import build_grid

GRID = ["sweep", "--model", "NNLight", "--policy", "flow", "--policy", "h-mwt", "--seed", "0..11", "--steps", "1e6"]


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def finished(path):
    return {file: file.stat().st_mtime_ns for file in path.parent.glob(f"{path.name}.cells/*.json")}


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextmanager
def running(*command, **options):
    """A process of our own, killed at the end with all that it started."""
    with subprocess.Popen(list(map(str, command)), start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture(scope="module")
def on_one_core(tmp_path_factory):
    out = tmp_path_factory.mktemp("sweep") / "one.csv"
    assert cli(*GRID, "--jobs", 1, "--out", out).returncode == 0
    return out.read_text()


def test_the_grid_and_its_rows(tmp_path):
    out = tmp_path / "grid.csv"
    grid = "--model NN --model N --delta 0.05,0.02 --policy h-mwt --policy fcfs --param tau=2,5 --seed 1 --jobs 1"
    assert cli("sweep", *grid.split(), "--steps", 100_000, "--out", out).returncode == 0
    table = {(row["model"], row["delta"], row["policy"], row["tau"]): row for row in rows(out)}
    assert len(table) == len(rows(out)) == 9
    expected = gm.evaluate(gm.scenario("NN", 0.02), "h-mwt:tau=5", 100_000, seed=1)
    assert float(table["NN", "0.02", "h-mwt", "5"]["mean"]) == expected.mean
    assert table["N", "", "fcfs", ""]["optimum"] == "17.6994"


def test_finished_cells_survive_a_kill(tmp_path, on_one_core):
    out = tmp_path / "two.csv"
    with running(*COMMAND, *GRID, "--jobs", 2, "--out", out):
        wait_for(lambda: len(finished(out)) >= 3)
    before = finished(out)
    assert len(before) < 24
    assert f"{len(before)} already finished" in cli(*GRID, "--jobs", 2, "--out", out).stdout
    assert before.items() <= finished(out).items()
    assert out.read_text() == on_one_core


def test_dask_loses_a_worker_and_no_cell(tmp_path, on_one_core):
    out, contact = tmp_path / "dask.csv", tmp_path / "scheduler.json"
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", contact
    dask = sys.executable, "-m", "dask"
    with ExitStack() as stack:
        stack.enter_context(running(*dask, "scheduler", "--port", 0, *local))
        wait_for(lambda: contact.exists() and contact.read_text().endswith("}"))
        worker = *dask, "worker", "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path, *local
        address = json.loads(contact.read_text())["address"]
        with subprocess.Popen(
            [*COMMAND, *map(str, GRID), "--scheduler", address, "--out", tmp_path / "idle.csv"],
            stderr=subprocess.PIPE,
            text=True,
        ) as idle:
            said = idle.stderr.readline()
            idle.kill()
        assert "has no workers" in said
        victim, _ = (stack.enter_context(running(*worker, "--name", name)) for name in ("victim", "survivor"))
        client = stack.enter_context(Client(scheduler_file=str(contact), timeout=120))
        client.wait_for_workers(2, timeout=120)
        sweep = stack.enter_context(running(*COMMAND, *GRID, "--scheduler", client.scheduler.address, "--out", out))
        wait_for(lambda: len(finished(out)) >= 2)
        assert all(client.processing().values())
        victim.kill()
        assert sweep.wait(240) == 0
        assert len(client.nthreads()) == 1
    assert out.read_text() == on_one_core


def test_a_failing_cell_is_reported_and_loses_no_other(tmp_path):
    out = tmp_path / "f.csv"
    grid = "--model NN --delta 0.1,0.9 --policy h-mwt --param tau=-1,1 --steps 50000 --jobs 1"
    result = cli("sweep", *grid.split(), "--out", out)
    assert result.returncode == 1
    assert "NN h-mwt delta=0.1 tau=-1 seed=0 failed: PolicyError: tau must be" in result.stderr
    assert [row["status"] for row in rows(out)] == ["failed", "stable", "failed", "failed"]
    assert len(finished(out)) == 1


class Fatal:
    """Ends the worker process that unpickles it, as running out of memory would."""

    def __reduce__(self):
        return os._exit, (1,)


def test_a_cell_that_kills_its_worker_loses_no_other():
    cells = dict(enumerate(build_grid("N", "maxweight", (), (), {}, range(3), 1_000)))
    cells[1] = replace(cells[1], parameters={"fatal": Fatal()})
    failed = {number: outcome.result["status"] == "failed" for number, outcome in workers.on_local_cores(cells, 2)}
    assert failed == {0: False, 1: True, 2: False}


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
