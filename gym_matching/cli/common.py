"""What the subcommands share: their common options, their output, and their progress bars."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import gym_matching as gm
from gym_matching.cli.console import tell
from gym_matching.files.writing import check_writable, to_json
from gym_matching.support import Progress
from gym_matching.support.text import wrapped

if TYPE_CHECKING:
    from gym_matching.model import AnyModel
    from gym_matching.reports.report import Summary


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
        help="A scenario's name (N, NN, NNLight, W, Blood, Rides, Flexible, City, Tide, Diamond, Pool or Exchange), "
        "a Gymnasium environment's id, or a .toml or .json model file."
    ),
]
Delta = Annotated[
    float | None,
    typer.Option(
        help="For the scenario NN only: the margin by which supply exceeds demand at the bottleneck. A smaller one "
        "means heavier traffic."
    ),
]
Steps = Annotated[
    int,
    typer.Option(
        parser=count, metavar="N", help="How many time slots, or arrivals in a market, to simulate for each policy."
    ),
]
Seed = Annotated[int, typer.Option(help="The random seed. The same seed gives the same arrivals.")]
Jobs = Annotated[
    int | None,
    typer.Option(metavar="N", help="The most cores to use. The default is all. The result does not depend on it."),
]
MaxStates = Annotated[
    int, typer.Option(parser=count, metavar="N", help="The most states that the exact solver may use.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Let --export replace a file that exists.")]
Start = Annotated[str | None, typer.Option(metavar="WHEN", help="Use the log's arrivals from this date or time on.")]
End = Annotated[str | None, typer.Option(metavar="WHEN", help="Use the log's arrivals before this date or time.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Policies = Annotated[
    list[str] | None,
    typer.Option(
        "--policy",
        help="A policy's name with any parameters, such as fcfs or h-mwt:tau=13, or a trained agent's directory. "
        "Repeat the option for several policies.",
    ),
]


def refuse_to_replace(file: Path, overwrite: bool) -> None:
    """Raise unless `file` can be written, and is either new or may be overwritten."""
    if os.path.exists(file) and not overwrite:
        raise FileExistsError(f"{file} exists. Choose another name, or replace it with --overwrite.")
    check_writable(file)


def export_prices(model: "AnyModel", file: Path, overwrite: bool) -> None:
    """Write the prices that the policy bid-price uses in this market."""
    if file.suffix.lower() != ".csv":
        raise ValueError(f"The prices are written as CSV. Name the file {file.with_suffix('.csv')}.")
    refuse_to_replace(file, overwrite)
    gm.baselines.BidPrice(model).export(file)
    typer.echo(f"wrote {file}", err=True)


def silence_compiler_for_json(as_json: bool) -> None:
    """With --json, standard error holds only warnings and errors, unless it is a terminal."""
    if as_json:
        from gym_matching.support.jit import compile_quietly

        compile_quietly()


def show(*parts: object) -> None:
    """Print paragraphs that fit the console."""
    print("\n\n".join(wrapped(str(part)) for part in parts))


def show_json(document: Mapping[str, object]) -> None:
    print(to_json(document).rstrip())


def show_summary(summary: "Summary", as_json: bool) -> None:
    if as_json:
        show_json(summary.document)
    else:
        show(*summary.paragraphs)


@contextmanager
def _bar(label: str, total: int | None) -> Iterator[Callable[..., None]]:
    """Draw a bar until the block ends, and give the function that updates it. With no `total`, it only pulses."""
    from rich import progress as bars
    from rich.console import Console

    text = bars.TextColumn("{task.description}", markup=False)
    columns = text, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeElapsedColumn()
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total)
        yield partial(bar.update, task)


@contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    """A bar on standard error, drawn only when that is a terminal. It never goes backwards."""
    if not sys.stderr.isatty():
        yield lambda fraction: None
        return
    furthest = 0.0

    def advance(fraction: float) -> None:
        nonlocal furthest
        furthest = max(furthest, fraction)
        update(completed=furthest)

    with _bar(label, 1) as update:
        yield advance


@contextmanager
def progress_messages(label: str, quiet: bool = False) -> Iterator[Callable[[str], None]]:
    """Progress in words, for work of unknown length.

    A terminal gets one line that changes. Any other standard error gets a line for each message, unless `quiet`.
    """
    if sys.stderr.isatty():
        with _bar(label, None) as update:
            yield lambda text: update(description=f"{label}: {text}")
    elif quiet:
        yield lambda text: None
    else:
        yield lambda text: tell(f"{label}: {text}")
