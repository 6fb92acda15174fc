"""Options and the progress bar that the subcommands share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer
from rich import progress as bars
from rich.console import Console

from gym_matching._support import Progress


def count(text: str) -> int:
    """A whole number, also written as 5e6, 5_000_000 or 5,000,000."""
    try:
        number = float(str(text).replace(",", ""))
        if number.is_integer():
            return int(number)
    except ValueError:
        pass
    raise typer.BadParameter(f"{text!r} is not a whole number such as 5000000 or 5e6.")


ModelArgument = Annotated[str, typer.Argument(help="N, NN, NNLight, W, Blood, or a .toml or .json model file.")]
Delta = Annotated[float | None, typer.Option(help="δ, for the scenario NN.")]
Steps = Annotated[int, typer.Option(parser=count, metavar="N", help="Slots to simulate for each policy.")]
Seed = Annotated[int, typer.Option(help="Fixes the arrivals.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Policies = Annotated[
    list[str] | None,
    typer.Option("--policy", help="A name such as fcfs or h-mwt:tau=13, or a trained agent's directory. Repeatable."),
]


@contextmanager
def progress_bar(label: str, counted: bool = True) -> Iterator[Progress]:
    """A bar on standard error, drawn only when that is a terminal."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield lambda fraction: None
        return
    columns = (
        bars.TextColumn(label, markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
    )
    with bars.Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task(label, total=1 if counted else None)
        yield lambda fraction: bar.update(task, completed=fraction)
