"""`gym-matching train`."""

from pathlib import Path
from typing import Annotated

import typer

from gym_matching.cli.common import Delta, ModelArgument, count, progress_bar, show
from gym_matching.cli.console import INTERRUPTED
from gym_matching.support import load_entry_point


def train(
    model: ModelArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The directory for the agent, checkpoints and logs.")],
    algo: Annotated[str | None, typer.Option(metavar="ppo|dqn|cma|thresholds", help="The default is ppo.")] = None,
    steps: Annotated[
        int | None,
        typer.Option(parser=count, metavar="N", help="Environment steps. Each algorithm has its own default."),
    ] = None,
    seed: Annotated[int | None, typer.Option(help="The default is 0.")] = None,
    no_shaping: Annotated[
        bool, typer.Option("--no-shaping", help="Train on the plain cost, without workload shaping.")
    ] = False,
    action_mode: Annotated[
        str | None, typer.Option(metavar="flat|edge", help="The default is flat up to 1,000 actions.")
    ] = None,
    param: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Another setting of the recipe. Repeatable."),
    ] = None,
    delta: Delta = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the last checkpoint in DIR.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a run that is already in DIR.")] = False,
    jobs: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Cores for scoring and for a search. The default is all for thresholds, else 1."
        ),
    ] = None,
) -> None:
    """Train an agent, and keep its best checkpoint."""
    from gym_matching.arguments import one_of
    from gym_matching.lookup import as_model
    from gym_matching.policy.registry import parse_name

    settings = parse_name(f"recipe:{','.join(param or ())}")[1]
    for name in settings:
        one_of(name, "setting", load_entry_point("gym_matching.agents.recipes:SETTINGS"))
    flags = {
        "steps": steps,
        "seed": seed,
        "shaping": False if no_shaping else None,
        "action_mode": action_mode,
    }
    settings |= {name: value for name, value in flags.items() if value is not None}
    run = load_entry_point("gym_matching.agents:train")
    try:
        with progress_bar("train") as progress:
            result = run(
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
        typer.echo("Interrupted. Add --resume to go on from the last checkpoint.", err=True)
        raise typer.Exit(INTERRUPTED) from None
    show(result)
