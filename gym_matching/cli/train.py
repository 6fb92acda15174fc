"""`gym-matching train`."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import gym_matching
from gym_matching.cli.common import Delta, ModelArgument, count, progress_bar, show
from gym_matching.cli.console import INTERRUPTED, tell

ALGORITHM_NAMES = "|".join(gym_matching.agents.registry.ALGORITHMS)
_DEFAULT_ALGORITHM = gym_matching.agents.registry.DEFAULT_ALGORITHM
_NO_SHAPING_HELP = (
    "Do not shape the reward. PPO and DQN then learn from the change in the holding cost from one step to the next, "
    "which has the same best policy as the cost itself. In a market they learn from the market's own reward."
)


class _CheckpointLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(f"train: {record.getMessage()}")


@contextmanager
def _training_messages() -> Iterator[None]:
    """Print a line at each checkpoint if there is no terminal for a bar, and leave the count of steps to the report."""
    logger = logging.getLogger(gym_matching.agents.__name__)
    handler = logging.NullHandler() if sys.stderr.isatty() else _CheckpointLines()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", gym_matching.agents.budget.ROUNDING_WARNING)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def train(
    model: ModelArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The directory for the agent, checkpoints and logs.")],
    algo: Annotated[
        str | None, typer.Option(metavar=ALGORITHM_NAMES, help=f"The algorithm. The default is {_DEFAULT_ALGORITHM}.")
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(parser=count, metavar="N", help="Environment steps. Each algorithm has its own default."),
    ] = None,
    seed: Annotated[int | None, typer.Option(help="The seed of the run. The default is 0.")] = None,
    no_shaping: Annotated[bool, typer.Option("--no-shaping", help=_NO_SHAPING_HELP)] = False,
    action_mode: Annotated[
        str | None,
        typer.Option(
            metavar="flat|edge",
            help="A whole matching or one edge for each action. The default is flat up to 1,000 actions.",
        ),
    ] = None,
    param: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Another hyperparameter of the algorithm. Repeatable."),
    ] = None,
    delta: Delta = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue from the last checkpoint in DIR.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a run that is already in DIR.")] = False,
    jobs: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Cores for scoring checkpoints and for a search. The default is all for thresholds, else 1.",
        ),
    ] = None,
) -> None:
    """Train an agent, and keep its best checkpoint."""
    from gym_matching.arguments import one_of
    from gym_matching.lookup import as_model
    from gym_matching.policy.registry import parse_name

    _, parsed = parse_name(f"recipe:{','.join(param or ())}")
    settings: dict[str, Any] = dict(parsed)  # `train` checks each value.
    for name in settings:
        one_of(name, "setting", gym_matching.agents.registry.all_setting_names())
    flags = {
        "steps": steps,
        "seed": seed,
        "shaping": False if no_shaping else None,
        "action_mode": action_mode,
    }
    settings |= {name: value for name, value in flags.items() if value is not None}
    try:
        with progress_bar("train") as progress, _training_messages():
            result = gym_matching.train(
                as_model(model, delta),
                algo,
                out,
                resume=resume,
                overwrite=overwrite,
                progress=progress,
                jobs=jobs,
                **settings,
            )
    except KeyboardInterrupt:
        typer.echo("Interrupted. Add --resume to continue from the last checkpoint.", err=True)
        raise typer.Exit(INTERRUPTED) from None
    show(result)
