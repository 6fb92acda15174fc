"""`gym-matching describe`."""

from pathlib import Path
from typing import Annotated

import typer

import gym_matching as gm
from gym_matching.cli.common import (
    AsJson,
    Delta,
    ModelArgument,
    Overwrite,
    export_prices,
    refuse_to_replace,
    show_summary,
    silence_compiler_for_json,
)


def describe(
    model: ModelArgument,
    delta: Delta = None,
    export: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Also write the model to this .toml or .json file. For a market, a .csv file gets the prices of the "
            "policy bid-price instead.",
        ),
    ] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Show a model's classes, its lower bounds, and whether h-MWT's guarantee applies.

    h-MWT is the paper's policy, which is close to optimal in heavy traffic if the model meets the paper's assumptions.
    The output also lists the sets of demand classes that have the least spare supply.

    For a market, it shows the classes, the edges, and the flows and shadow prices of the fluid linear program.
    """
    from gym_matching.lookup import as_model
    from gym_matching.reports.model_summary import summarise_model

    resolved = as_model(model, delta)
    if export is not None and export.suffix.lower() == ".csv":
        export_prices(resolved, export, overwrite)
    elif export is not None:
        refuse_to_replace(export, overwrite)
        gm.save_model(resolved, export)
        typer.echo(f"wrote {export}", err=True)
    silence_compiler_for_json(as_json)
    show_summary(summarise_model(resolved), as_json)
