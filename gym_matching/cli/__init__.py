"""The `gym-matching` command.

Each subcommand is one function, in the file of its name. Its docstring and the `help` of its options are what `--help`
prints. It imports what it needs when it runs, so that the command starts quickly. `common.py` holds the options that
several share, and `console.py` the handling of encodings, messages and Ctrl-C. Start with `main` below.
"""

import atexit
import gc
import inspect
import os
import sys
import warnings
from typing import Annotated

import typer

import gym_matching
from gym_matching.cli import benchmark, bound, describe, diagnose, figure, fit, solve, sweep, train
from gym_matching.cli.console import error_text, prepare_streams, stop_promptly, tell

# How many new objects start a garbage collection. The libraries load a million objects that last, and searching them
# for garbage, at the start and at the exit, would take a tenth of a short command's time.
_COLLECTION_THRESHOLD = 50_000
# Once glibc has freed a block this large, it reuses smaller ones instead of mapping new pages. That saves a tenth too.
_LARGE_BLOCK_BYTES = 30 * 2**20

_COMMANDS = (
    describe.describe,
    benchmark.benchmark,
    solve.solve,
    diagnose.diagnose,
    bound.bound,
    fit.fit,
    train.train,
    figure.figure,
    sweep.sweep,
)

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for _command in _COMMANDS:
    # Without `short_help`, the list of commands would cut each summary at the end of its line.
    _summary, _, _ = inspect.cleandoc(_command.__doc__ or "").partition("\n")
    app.command(short_help=_summary)(_command)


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
    """Dynamic matching: describe a model, compare policies, find the optimum, and train agents.

    To begin, try: gym-matching benchmark N
    """


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    """Print a warning without the place in the source that raised it, which means nothing to a user of the command."""
    tell(f"warning: {message}")


def _speed_up_memory_management() -> None:
    gc.set_threshold(_COLLECTION_THRESHOLD)
    atexit.register(gc.freeze)
    bytes(_LARGE_BLOCK_BYTES)  # Allocated only to be freed.


def main() -> None:
    """Run the command. An error in the user's input becomes a one-line message and the exit status 1."""
    prepare_streams()
    _speed_up_memory_management()
    try:
        with stop_promptly(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(prog_name="gym-matching")
    except BrokenPipeError:
        # The reader, such as `head`, has all that it wants. Python's last flush would fail too, unless it is diverted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        tell(f"error: {error_text(error)}")
        sys.exit(1)
