"""A sweep loses no cell when a worker dies, and leaves no worker behind."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

import psutil
import pytest
from distributed import Client

from gym_matching.sweeps import workers
from gym_matching.sweeps.grid import build_grid
from tests.helpers.processes import COMMAND, cli, finished

GRID = ["sweep", "--model", "NNLight", "--policy", "flow", "--policy", "h-mwt", "--seed", "0..11", "--steps", "1e6"]


@pytest.fixture(scope="module")
def on_one_core(tmp_path_factory):
    out = tmp_path_factory.mktemp("sweep") / "one.csv"
    assert cli(*GRID, "--jobs", 1, "--out", out).returncode == 0
    return out.read_text()


@contextmanager
def running(*command, **options):
    """A process of our own, killed at the end with all that it started."""
    with subprocess.Popen(list(map(str, command)), start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_finished_cells_survive_a_kill(tmp_path, on_one_core):
    out = tmp_path / "two.csv"
    with running(*COMMAND, *GRID, "--jobs", 2, "--out", out):
        wait_for(lambda: len(finished(out)) >= 3)
    before = finished(out)
    assert len(before) < 24
    assert f"{len(before)} already finished" in cli(*GRID, "--jobs", 2, "--out", out).stdout
    assert before.items() <= finished(out).items()
    assert out.read_text() == on_one_core


@pytest.mark.slow
def test_dask_loses_a_worker_and_no_cell(tmp_path, on_one_core):
    out = tmp_path / "dask.csv"
    contact = tmp_path / "scheduler.json"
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


class Fatal:
    """Ends the worker process that unpickles it, as running out of memory would."""

    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.slow
def test_a_cell_that_kills_its_worker_loses_no_other():
    cells = dict(enumerate(build_grid("N", "maxweight", (), (), {}, range(3), 1_000)))
    cells[1] = replace(cells[1], parameters={"fatal": Fatal()})
    failed = {number: outcome.result["status"] == "failed" for number, outcome in workers.on_local_cores(cells, 2)}
    assert failed == {0: False, 1: True, 2: False}


def busy(process, seconds):
    """Wait until the command and its workers have computed for this long. Returns them all."""
    while process.poll() is None:
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        if sum(each.cpu_times().user for each in family) > seconds:
            return family
        time.sleep(0.1)
    raise AssertionError("It ended by itself.")


@pytest.mark.slow
@pytest.mark.usefixtures("in_tmp_path")
def test_workers_end_with_a_killed_sweep():
    line = "sweep --model NN --policy fcfs --seed 0..3 --steps 1e11 --jobs 2 --out g.csv"
    with subprocess.Popen([*COMMAND, *line.split()], stderr=subprocess.DEVNULL) as process:
        family = busy(process, 6)
        process.kill()
    deadline = time.monotonic() + 30
    while (
        alive := [each for each in family if each.is_running() and each.status() != "zombie"]
    ) and time.monotonic() < deadline:
        time.sleep(0.2)
    for each in alive:
        each.kill()
    assert not alive
