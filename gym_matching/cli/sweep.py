"""`gym-matching sweep`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gym_matching.cli.common import Policies, Steps, progress_bar, show
from gym_matching.cli.console import tell


def _values(texts: list[str] | None) -> list[Any]:
    """The values of repeated options, each a list with commas in which 0..4 stands for 0, 1, 2, 3, 4."""
    from gym_matching.policy.registry import parse_value

    values: list[Any] = []
    for item in filter(None, ",".join(texts or ()).split(",")):
        first, dots, last = item.strip().partition("..")
        if dots and not (first.strip().isdecimal() and last.strip().isdecimal() and int(first) <= int(last)):
            raise ValueError(
                f"Cannot read the range {item.strip()}. Give whole numbers, the smaller first, as in 3..9."
            )
        values += range(int(first), int(last) + 1) if dots else [parse_value(item)]
    return values


def sweep(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV. Finished cells are kept in FILE.cells.")],
    model: Annotated[list[str], typer.Option(help="A scenario or a model file. Repeatable.")],
    policy: Policies = None,
    algo: Annotated[
        list[str] | None, typer.Option(metavar="ppo|dqn|cma|thresholds", help="Train in each cell. Repeatable.")
    ] = None,
    delta: Annotated[
        list[str] | None, typer.Option(metavar="LIST", help="Values of delta for NN, as in 0.05,0.01.")
    ] = None,
    param: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LIST", help="As in tau=10..15 or train_steps=1e6. Repeatable."),
    ] = None,
    seed: Annotated[
        list[str] | None, typer.Option(metavar="LIST", help="As in 0,1,2 or 0..9. The default is 0.")
    ] = None,
    steps: Steps = 5_000_000,
    jobs: Annotated[int, typer.Option(help="Local processes. -1 is one for each core.")] = -1,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    redo_old: Annotated[bool, typer.Option("--redo-old", help="Run again the cells of other releases.")] = False,
) -> None:
    """Run a grid and write one CSV row for each cell. A rerun skips the finished cells."""
    from gym_matching import sweeps

    parameters: dict[str, list[Any]] = {}
    for name, equals, values in (text.partition("=") for text in param or ()):
        if not equals:
            raise ValueError(f"Cannot read --param {name}. Write it as in tau=10,13.")
        parameters.setdefault(name.strip(), []).extend(_values([values]))
    with progress_bar("sweep") as progress:
        result = sweeps.sweep(
            model,
            out,
            policies=policy or (),
            algorithms=_values(algo),
            deltas=_values(delta),
            parameters=parameters,
            seeds=_values(seed or ["0"]),
            steps=steps,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
            on_failure=tell,
            redo_old=redo_old,
        )
    show(*[result.summary()] * (len({row["seed"] for row in result.rows}) > 1), result)
    if result.failed:
        raise typer.Exit(1)
