"""Running cells on local cores or on Dask. Both yield each outcome as soon as it is ready."""

from collections.abc import Generator, Mapping
from concurrent.futures import BrokenExecutor

from joblib import Parallel, delayed

from gym_matching._support import missing_extra
from gym_matching.sweeps.cells import Cell, Outcome, run_cell

Outcomes = Generator[tuple[int, Outcome], None, None]
_CONNECT_SECONDS = 15


def on_local_cores(cells: Mapping[int, Cell], jobs: int) -> Outcomes:
    pending = dict(cells)
    try:
        pool = Parallel(jobs, return_as="generator_unordered", batch_size=1)
        for number, outcome in pool(delayed(run_cell)(*item) for item in cells.items()):
            del pending[number]
            yield number, outcome
    except BrokenExecutor as error:
        # A worker died and took the pool along. Halving what is left finds the cell to blame, if any.
        numbers = list(pending)
        if len(cells) == 1:
            yield numbers[0], Outcome.failure(error)
            return
        for half in filter(None, (numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :])):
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
        numbers = {client.submit(run_cell, number, cell, pure=False): number for number, cell in cells.items()}
        for future in as_completed(numbers, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:  # The cell kept killing its workers, or the scheduler went away.
                result = numbers[future], Outcome.failure(error)
            yield result
