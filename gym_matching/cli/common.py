"""Options and the progress bar that the subcommands share."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from gym_matching.cli.console import tell
from gym_matching.files.writing import check_writable
from gym_matching.support import Progress
from gym_matching.support.text import wrapped


def count(text: str) -> int:
    """A whole number, also written as 5e6, 5_000_000 or 5,000,000."""
    try:
        number = float(str(text).replace(",", ""))
        if number.is_integer():
            return int(number)
    except ValueError:
        pass
    raise typer.BadParameter(f"{text!r} is not a whole number such as 5000000 or 5e6.")


ModelArgument = Annotated[
    str,
    typer.Argument(
        help="N, NN, NNLight, W, Blood, Rides, Flexible, City, Tide, Diamond, Pool, Exchange, an environment's id, "
        "or a .toml or .json model file."
    ),
]
Delta = Annotated[float | None, typer.Option(help="The margin delta, for the scenario NN.")]
Steps = Annotated[
    int, typer.Option(parser=count, metavar="N", help="Slots, or a market's arrivals, to simulate for each policy.")
]
Seed = Annotated[int, typer.Option(help="Fixes the arrivals.")]
Jobs = Annotated[int | None, typer.Option(metavar="N", help="The most cores to use. The default is all.")]
Gamma = Annotated[float | None, typer.Option(help="A discount for each slot or arrival, such as 0.99.")]
MaxStates = Annotated[int, typer.Option(parser=count, metavar="N", help="The most states to use.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Let --export replace a file.")]
Start = Annotated[str | None, typer.Option(metavar="WHEN", help="Use the log from this date or time.")]
End = Annotated[str | None, typer.Option(metavar="WHEN", help="Use the log before this date or time.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Policies = Annotated[
    list[str] | None,
    typer.Option("--policy", help="A name such as fcfs or h-mwt:tau=13, or a trained agent's directory. Repeatable."),
]


def refuse_to_replace(file: Path, overwrite: bool) -> None:
    if os.path.exists(file) and not overwrite:
        raise FileExistsError(f"{file} exists. Choose another name, or replace it with --overwrite.")
    check_writable(file)


def export_prices(model: object, file: Path, overwrite: bool) -> None:
    from gym_matching.baselines import BidPrice

    if file.suffix.lower() != ".csv":
        raise ValueError(f"The prices are written as CSV. Name the file {file.with_suffix('.csv')}.")
    refuse_to_replace(file, overwrite)
    BidPrice(model).export(file)
    typer.echo(f"wrote {file}", err=True)


def keep_quiet(as_json: bool) -> None:
    """With --json, standard error holds only warnings and errors, unless a person is watching."""
    if as_json:
        from gym_matching.support.jit import compile_quietly

        compile_quietly()


def show(*parts: object) -> None:
    """Print paragraphs that fit the console."""
    print("\n\n".join(wrapped(str(part)) for part in parts))


@contextmanager
def _bar(label: str, total: int | None) -> Iterator[Callable[..., None]]:
    from rich import progress as bars
    from rich.console import Console

    text = bars.TextColumn("{task.description}", markup=False)
    columns = text, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeElapsedColumn()
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        yield partial(bar.update, bar.add_task(label, total=total))


@contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    """A bar on standard error, drawn only when that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda fraction: None
        return
    with _bar(label, 1) as update:
        yield lambda fraction: update(completed=fraction)


@contextmanager
def stages(label: str, quiet: bool = False) -> Iterator[Callable[[str], None]]:
    """Progress in words, for work of unknown length: one changing line on a terminal, and else a line for each."""
    if not sys.stderr.isatty():
        yield lambda text: None if quiet else tell(f"{label}: {text}")
        return
    with _bar(label, None) as update:
        yield lambda text: update(description=f"{label}: {text}")
