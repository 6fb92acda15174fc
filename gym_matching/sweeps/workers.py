"""Running cells on local cores or on Dask. Both yield each outcome as soon as it is ready."""

import os
import threading
import time
from collections.abc import Generator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import suppress

import psutil
from joblib import Parallel, delayed, parallel_config

from gym_matching.support import missing_extra, warn
from gym_matching.sweeps.cells import Cell, FinishedCell, Outcome, run_cell

Outcomes = Generator[FinishedCell, None, None]
_CONNECT_SECONDS = 15  # How long to wait for a scheduler to answer.
_POLL_SECONDS = 0.3  # How often a worker checks that its sweep still runs.


def _exit_with_parent(parent: int) -> None:
    """Runs in each worker. A sweep that is killed cannot stop its workers, so they watch for it."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):  # `os.getppid()` would not do: on Windows it never changes.
            sweep = psutil.Process(parent)
            while sweep.is_running() and sweep.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_POLL_SECONDS)
        os._exit(1)  # `sys.exit` would end only this thread.

    threading.Thread(target=watch, daemon=True).start()


def on_local_cores(cells: Mapping[int, Cell], jobs: int) -> Outcomes:
    """A cell that kills its worker fails, and the other cells are run again."""
    pending = dict(cells)
    try:
        with parallel_config("loky", initializer=_exit_with_parent, initargs=(os.getpid(),)):
            pool = Parallel(jobs, return_as="generator_unordered", batch_size=1)
        for finished in pool(delayed(run_cell)(number, cell) for number, cell in cells.items()):
            del pending[finished.number]
            yield finished
    except BrokenExecutor as error:
        # A worker died, which ends the whole pool. Running each half of the rest on its own finds the cell to blame.
        numbers = list(pending)
        if len(cells) == 1:
            yield FinishedCell(numbers[0], Outcome.failure(error))
            return
        middle = len(numbers) // 2
        for half in (numbers[:middle], numbers[middle:]):
            if half:
                yield from on_local_cores({number: cells[number] for number in half}, jobs)


def on_dask(cells: Mapping[int, Cell], address: str) -> Outcomes:
    """The scheduler gives a lost worker's cells to another."""
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise missing_extra("cluster", "A sweep with a scheduler", error) from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise OSError(f"No Dask scheduler answers at {address}. Start one, or check the address.") from None
    with client:
        if not client.nthreads():
            warn(
                f"The scheduler at {address} has no workers, so the sweep is waiting. Start one: dask worker {address}"
            )
        numbers = {client.submit(run_cell, number, cell, pure=False): number for number, cell in cells.items()}
        for future in as_completed(numbers, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:  # The cell kept killing its workers, or the scheduler went away.
                result = FinishedCell(numbers[future], Outcome.failure(error))
            yield result
