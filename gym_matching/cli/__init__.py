"""The `gym-matching` command. Each subcommand imports what it needs when it runs."""

import atexit
import gc
import inspect
import os
import sys
import warnings
from typing import Annotated, Any

import typer

import gym_matching
from gym_matching.cli import benchmark, bound, describe, diagnose, figure, fit, solve, sweep, train
from gym_matching.cli.console import error_text, prepare_streams, stop_promptly, tell

# The libraries load a million lasting objects. Searching them for garbage, at the start and at the exit, would take
# a tenth of a short command.
_YOUNG_OBJECTS = 50_000
# Once glibc has freed a block this large, it reuses smaller ones instead of mapping new pages. That saves a tenth too.
_LARGE_BLOCK = 30 * 2**20

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for _command in (
    describe.describe,
    benchmark.benchmark,
    solve.solve,
    diagnose.diagnose,
    bound.bound,
    fit.fit,
    train.train,
    figure.figure,
    sweep.sweep,
):
    app.command(short_help=inspect.cleandoc(_command.__doc__ or "").partition("\n")[0])(_command)  # Or it is cut.


def _show_version(asked: bool) -> None:
    if asked:
        print(f"gym-matching {gym_matching.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Dynamic bipartite matching: describe a model, score policies, find the optimum, train agents."""


def _show_warning(message: Any, *where: Any, **more: Any) -> None:
    tell(f"warning: {message}")


def main() -> None:
    prepare_streams()
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)
    bytes(_LARGE_BLOCK)
    try:
        with stop_promptly(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(prog_name="gym-matching")
    except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (ValueError, OSError, ImportError) as error:
        tell(f"error: {error_text(error)}")
        sys.exit(1)
