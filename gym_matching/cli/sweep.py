"""`gym-matching sweep`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

import gym_matching
from gym_matching.cli.common import Policies, Steps, progress_bar, show
from gym_matching.cli.console import tell
from gym_matching.cli.train import ALGORITHM_NAMES


def _parse_range(text: str) -> range:
    """Text such as 0..4, which includes both ends."""
    first, _, last = text.partition("..")
    if not (first.strip().isdecimal() and last.strip().isdecimal() and int(first) <= int(last)):
        raise ValueError(f"Cannot read the range {text}. Give whole numbers, the smaller first, as in 3..9.")
    return range(int(first), int(last) + 1)


def _values(texts: list[str] | None) -> list[Any]:
    """The values of repeated options, each a list with commas in which 0..4 stands for 0, 1, 2, 3, 4."""
    from gym_matching.policy.registry import parse_value

    values: list[object] = []
    for item in ",".join(texts or ()).split(","):
        if ".." in item:
            values.extend(_parse_range(item.strip()))
        elif item:
            values.append(parse_value(item))
    return values


def _parameters(texts: list[str] | None) -> dict[str, list[object]]:
    """The values of each parameter, from repeated options such as tau=10,13."""
    parameters: dict[str, list[object]] = {}
    for text in texts or ():
        name, equals, values = text.partition("=")
        if not equals:
            raise ValueError(f"Cannot read --param {name}. Write it as in tau=10,13.")
        parameters.setdefault(name.strip(), []).extend(_values([values]))
    return parameters


def sweep(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV. Finished cells are kept in FILE.cells.")],
    model: Annotated[list[str], typer.Option(help="A scenario or a model file. Repeatable.")],
    policy: Policies = None,
    algo: Annotated[
        list[str] | None, typer.Option(metavar=ALGORITHM_NAMES, help="An algorithm to train in each cell. Repeatable.")
    ] = None,
    delta: Annotated[
        list[str] | None, typer.Option(metavar="LIST", help="Values of delta for NN, as in 0.05,0.01.")
    ] = None,
    param: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LIST", help="A parameter to vary, as in tau=10..15 or train_steps=1e6. Repeatable."),
    ] = None,
    seed: Annotated[
        list[str] | None, typer.Option(metavar="LIST", help="Seeds, as in 0,1,2 or 0..9. The default is 0.")
    ] = None,
    steps: Steps = 5_000_000,
    jobs: Annotated[int, typer.Option(help="Local processes. -1 is one for each core.")] = -1,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    redo_old: Annotated[bool, typer.Option("--redo-old", help="Run again the cells of other releases.")] = False,
) -> None:
    """Run a grid and write one CSV row for each cell. A rerun skips the finished cells."""
    parameters = _parameters(param)
    with progress_bar("sweep") as progress:
        result = gym_matching.sweep(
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
    if len({row["seed"] for row in result.rows}) > 1:
        show(result.summary(), replace(result, warnings=()))  # The summary has them.
    else:
        show(result)
    if result.failed:
        raise typer.Exit(1)
