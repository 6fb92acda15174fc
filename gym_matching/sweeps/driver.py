"""`sweep`: run the cells that are not finished yet, and write one CSV row for each cell."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import gym_matching
from gym_matching.files.writing import PathLike, write_csv
from gym_matching.lookup import ModelLike
from gym_matching.simulation.evaluation import DEFAULT_STEPS
from gym_matching.support import Progress, warn
from gym_matching.support.text import joined, sentences, wrapped
from gym_matching.support.threads import job_count
from gym_matching.sweeps import workers
from gym_matching.sweeps.cells import RESULT_COLUMNS, WARNINGS, Cell, Outcome, Row, model_digest
from gym_matching.sweeps.grid import PolicyName, build_grid
from gym_matching.sweeps.store import CellStore
from gym_matching.sweeps.summary import Summary, summarise


@dataclass(frozen=True)
class SweepResult:
    """What `sweep` returns.

    Attributes:
        path: The CSV file.
        rows: Its rows in grid order, each a dict by column. The columns are `model`, `delta`, `kind`, `policy`, one for
            each parameter, `seed`, `steps`, `status`, `mean`, `half_width`, `eta_hat`, `lower_bound`, `optimum`,
            `note`, `release`, `agent` and `bound`. The status is "stable", "unstable", "leans" (the policy relies on
            its safeguard), "too short" (for the stability test), "failed" or "pending".
        skipped: How many cells were already finished, and were not run again.
        failed: How many cells failed. Running the sweep again retries them.
        old: How many of the skipped cells were finished by another release.
        warnings: Each doubt about the rows, as a sentence that starts with the cells that it concerns.

    Example:
        >>> import gym_matching as gm
        >>> result = gm.sweep("N", "one.csv", policies="maxweight", steps=10_000, jobs=1)
        >>> len(result.rows), result.rows[0]["policy"], result.failed
        (1, 'maxweight', 0)
    """

    path: Path
    rows: list[Row] = field(repr=False)
    skipped: int
    failed: int
    old: int = 0
    warnings: tuple[str, ...] = field(default=(), repr=False)

    def summary(self) -> Summary:
        """Compare the costs over seeds.

        Returns:
            For each set of cells that differ only in their seed, the interquartile mean of the cost with its 95%
            bootstrap interval.
        """
        return summarise(self.rows, self.warnings)

    def __str__(self) -> str:
        counts = f"{len(self.rows)} cells in {self.path}: {self.skipped} already finished, {self.failed} failed"
        if self.old > 0:
            counts += f"\n{self.old} of the finished cells are from another release"
        return "\n".join([counts, *map(wrapped, self.warnings)])


def _rows(cells: list[Cell], results: Mapping[int, Row]) -> list[Row]:
    """Every row has every column, with None where its cell has no value."""
    no_parameters = dict.fromkeys(name for cell in cells for name in cell.parameters)
    no_result = dict.fromkeys((*RESULT_COLUMNS, "agent", "bound"))
    rows = []
    for number, cell in enumerate(cells):
        row: Row = {"model": cell.model_label, "delta": cell.delta, "kind": cell.kind, "policy": cell.name}
        row |= no_parameters | cell.parameters | {"seed": cell.seed, "steps": cell.steps}
        row |= no_result | results.get(number, {"status": "pending"})
        row.pop(WARNINGS, None)
        if cell.doubt:
            row["note"] = joined(row["note"] or "", cell.doubt)
        rows.append(row)
    return rows


def _warnings(cells: list[Cell], results: Mapping[int, Row]) -> list[str]:
    """Each distinct doubt once, with the cells that have it."""
    labels_by_doubt: dict[str, list[str]] = {}
    for number, cell in enumerate(cells):
        result = results[number]
        doubts = [f"Failed: {result['note']}"] if result["status"] == "failed" else result[WARNINGS]
        for doubt in *doubts, *sentences(cell.doubt):
            labels_by_doubt.setdefault(doubt, []).append(str(cell))
    lines = []
    for doubt, (first, *others) in labels_by_doubt.items():
        more = f" and {len(others)} more" if others else ""
        lines.append(f"{first}{more}: {doubt}")
    return lines


def _is_old(result: Row) -> bool:
    return result["release"] != gym_matching.__version__


def _stored_results(store: CellStore, keys: Mapping[int, str], redo_old: bool) -> dict[int, Row]:
    """The results of the cells that need not be run, by cell number."""
    results = {}
    for number, key in keys.items():
        result = store.load(key)
        if result is None or (redo_old and _is_old(result)):
            continue
        results[number] = result
    return results


def _old_cells_warning(results: list[Row]) -> str:
    releases = ", ".join(sorted({str(result["release"]) for result in results}))
    return (
        f"{len(results)} finished cells come from release {releases}, and this is {gym_matching.__version__}, whose "
        "numbers may differ. They are kept. Run them again with --redo-old (redo_old=True)."
    )


def sweep(
    models: ModelLike | Iterable[ModelLike],
    out: PathLike,
    *,
    policies: PolicyName | Iterable[PolicyName] = (),
    algorithms: str | Iterable[str] = (),
    deltas: float | Iterable[float] = (),
    parameters: Mapping[str, object] | None = None,
    seeds: int | Iterable[int] = 0,
    steps: int = DEFAULT_STEPS,
    jobs: int = -1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    on_failure: Callable[[str], None] | None = None,
    redo_old: bool = False,
) -> SweepResult:
    """Evaluate policies, or train and evaluate agents, over a grid, and write one CSV row for each cell.

    Each axis takes one value or a list. Running the sweep again skips the cells that are finished. A cell that fails is
    reported in its row, and the others continue. The rows are the same for any number of workers.

    Args:
        models: Each is a `Model`, a `Market`, a scenario's name or id, a model file's path, or an environment.
        out: The CSV file. Finished cells, and the agents that they trained, are kept in the directory `<out>.cells`.
        policies: Registered names with any parameters, or paths of saved agents. With no policy and no algorithm,
            they are "h-mwt" and "maxweight", or "greedy" and "lp" for a market.
        algorithms: Names that `train` takes, such as "ppo". Each cell trains an agent of its own.
        deltas: Values of δ for the scenario NN. Other models appear once.
        parameters: Values by name, such as `{"tau": [3, 5]}`. Each varies for the policies and algorithms that have it.
            The length of training is `train_steps`.
        seeds: The seeds of the arrivals and of training.
        steps: The slots, or a market's arrivals, of each evaluation.
        jobs: The number of local processes, each of which uses one core. The default is one for each core.
        scheduler: The address of a Dask scheduler to use instead of local processes.
        progress: Called after each cell with the fraction of the cells that are done.
        on_failure: Called with a line of text about each cell that fails.
        redo_old: Run again the cells that another release finished. By default they are kept, with a warning.

    Returns:
        The rows, and how many cells were skipped or failed.

    Raises:
        ValueError: If a policy, algorithm or parameter is unknown, the grid is empty, or `out` has the suffix of
            another format than CSV.
        FileExistsError: If `out` exists and was not written by a sweep.
        OSError: If no scheduler answers at the address.
        ImportError: If a scheduler is given, and the `cluster` extra is not installed.

    Example:
        >>> import gym_matching as gm
        >>> grid = {"policies": "h-mwt", "parameters": {"tau": [3, 7]}, "steps": 10_000, "jobs": 1}
        >>> [row["tau"] for row in gm.sweep("N", "grid.csv", **grid).rows]
        [3, 7]
        >>> gm.sweep("N", "grid.csv", **grid).skipped
        2
    """
    cells = build_grid(models, policies, algorithms, deltas, parameters or {}, seeds, steps)
    jobs = job_count(jobs)
    store = CellStore(Path(out))
    keys: dict[int, str] = {}
    results: dict[int, Row] = {}

    def finish(number: int, outcome: Outcome) -> None:
        if outcome.result["status"] == "failed":
            results[number] = outcome.result  # It is not stored, so that the next run retries it.
            if on_failure:
                on_failure(f"{cells[number]} failed: {outcome.result['note']}")
        else:
            results[number] = store.save(keys[number], cells[number], outcome)
        if progress:
            progress(len(results) / len(cells))

    cached_digest = cache(model_digest)
    for number, cell in enumerate(cells):
        if isinstance(cell.model, Exception):
            finish(number, Outcome.failure(cell.model))
        else:
            keys[number] = cell.key(cached_digest(cell.model))

    stored = _stored_results(store, keys, redo_old)
    old = [result for result in stored.values() if _is_old(result)]
    about_old = [_old_cells_warning(old)] if old else []
    for warning in about_old:
        warn(warning)
    results |= stored

    pending = {number: cells[number] for number in keys if number not in stored}
    try:
        if pending:
            outcomes = workers.on_dask(pending, scheduler) if scheduler else workers.on_local_cores(pending, jobs)
            with closing(outcomes):
                for number, outcome in outcomes:
                    finish(number, outcome)
    finally:  # An interrupted sweep still writes what it has.
        rows = _rows(cells, results)
        write_csv(out, list(rows[0]), (list(row.values()) for row in rows))
    failed = sum(row["status"] == "failed" for row in rows)
    warnings = *_warnings(cells, results), *about_old
    return SweepResult(Path(out), rows, skipped=len(stored), failed=failed, old=len(old), warnings=warnings)
