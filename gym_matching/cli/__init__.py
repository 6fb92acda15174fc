"""The `gym-matching` command. Each subcommand imports what it needs when it runs."""

import io
import sys

import typer

from gym_matching.cli import benchmark, describe, figure, solve, sweep, train

app = typer.Typer(
    help="Dynamic bipartite matching: describe a model, score policies, find the optimum, train agents.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for _command in (
    describe.describe,
    benchmark.benchmark,
    solve.solve,
    train.train,
    figure.figure,
    sweep.sweep,
):
    app.command()(_command)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # η̂* must not crash a terminal that cannot show it.
    try:
        app(prog_name="gym-matching")
    except (ValueError, OSError, ImportError) as error:
        sys.exit(f"error: {' '.join(str(error).split())}")
