"""`sweep`: run the cells that are not finished yet, and write one CSV row for each cell."""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import gym_matching
from gym_matching.files.writing import PathLike, write_csv
from gym_matching.simulation.estimate import DEFAULT_STEPS
from gym_matching.support import Progress, warn
from gym_matching.support.threads import job_count
from gym_matching.sweeps import workers
from gym_matching.sweeps.cells import RESULT_COLUMNS, Cell, Outcome, model_digest
from gym_matching.sweeps.grid import build_grid
from gym_matching.sweeps.store import Store
from gym_matching.sweeps.summary import Summary, summarise


@dataclass(frozen=True)
class SweepResult:
    """The rows of the CSV, in grid order, with how many cells were skipped, failed, or came from another release."""

    path: Path
    rows: list[dict[str, Any]] = field(repr=False)
    skipped: int
    failed: int
    old: int = 0

    def summary(self) -> Summary:
        """For each set of cells that differ in their seed alone: the interquartile mean, with a bootstrap interval."""
        return summarise(self.rows)

    def __str__(self) -> str:
        old = f"\n{self.old} of the finished cells are from another release" * (self.old > 0)
        return f"{len(self.rows)} cells in {self.path}: {self.skipped} already finished, {self.failed} failed{old}"


def _rows(cells: list[Cell], results: Mapping[int, dict[str, Any]]) -> list[dict[str, Any]]:
    parameters = dict.fromkeys(name for cell in cells for name in cell.parameters)
    return [
        {"model": cell.model_label, "delta": cell.delta, "kind": cell.kind, "policy": cell.name}
        | parameters
        | cell.parameters
        | {"seed": cell.seed, "steps": cell.steps}
        | dict.fromkeys((*RESULT_COLUMNS, "agent", "bound"))
        | results.get(number, {"status": "pending"})
        for number, cell in enumerate(cells)
    ]


def sweep(
    models: Any,
    out: PathLike,
    *,
    policies: Any = (),
    algorithms: Any = (),
    deltas: Any = (),
    parameters: Mapping[str, Any] | None = None,
    seeds: Any = 0,
    steps: int = DEFAULT_STEPS,
    jobs: int = -1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    on_failure: Callable[[str], None] | None = None,
    redo_old: bool = False,
) -> SweepResult:
    """Evaluate a grid. Each axis takes one value or a list. Running it again skips the finished cells.

    Args:
        out: The CSV file. Finished cells are kept in the directory `<out>.cells`.
        policies: Registered names, or paths of saved agents. With no algorithm, two baselines by default.
        algorithms: "ppo", "dqn", "cma" or "thresholds", trained afresh in each cell.
        deltas: Values of δ for the scenario NN.
        parameters: Values by name, for each policy or algorithm that has it, such as `tau` or `train_steps`.
        steps: The slots of each evaluation.
        jobs: Local processes. The default is one for each core.
        scheduler: The address of a Dask scheduler to use instead.
        on_failure: Called with a line about each cell that fails.
        redo_old: Run again the cells that another release finished. By default they are kept, with a warning.
    """
    cells = build_grid(models, policies, algorithms, deltas, parameters or {}, seeds, steps)
    jobs = job_count(jobs)
    store = Store(Path(out))
    digest_once = cache(model_digest)
    keys: dict[int, str] = {}
    results: dict[int, dict[str, Any]] = {}

    def finish(number: int, outcome: Outcome) -> None:
        failed = outcome.result["status"] == "failed"
        results[number] = outcome.result if failed else store.save(keys[number], cells[number], outcome)
        if failed and on_failure:
            on_failure(f"{cells[number]} failed: {outcome.result['note']}")
        if progress:
            progress(len(results) / len(cells))

    for number, cell in enumerate(cells):
        if isinstance(cell.model, Exception):
            finish(number, Outcome.failure(cell.model))
        else:
            keys[number] = cell.key(digest_once(cell.model))
    finished = {number: result for number, key in keys.items() if (result := store.load(key))}
    old = {number: result for number, result in finished.items() if result["release"] != gym_matching.__version__}
    if redo_old:
        finished = {number: result for number, result in finished.items() if number not in old}
        old = {}
    elif old:
        releases = ", ".join(sorted({str(result["release"]) for result in old.values()}))
        warn(
            f"{len(old)} finished cells come from release {releases}, and this is {gym_matching.__version__}, whose "
            "numbers may differ. They are kept. Run them again with --redo-old (redo_old=True)."
        )
    results |= finished
    try:
        if todo := {number: cells[number] for number in keys if number not in finished}:
            with closing(
                workers.on_dask(todo, scheduler) if scheduler else workers.on_local_cores(todo, jobs)
            ) as outcomes:
                for number, outcome in outcomes:
                    finish(number, outcome)
    finally:
        rows = _rows(cells, results)
        write_csv(out, list(rows[0]), (list(row.values()) for row in rows))
    return SweepResult(Path(out), rows, len(finished), sum(row["status"] == "failed" for row in rows), len(old))
