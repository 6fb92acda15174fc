"""`gym-matching bound`."""

from dataclasses import asdict
from typing import Annotated

import typer

import gym_matching as gm
from gym_matching.cli.common import AsJson, Delta, ModelArgument, keep_quiet, show, stages
from gym_matching.files.writing import to_json


def bound(
    model: ModelArgument,
    seconds: Annotated[float, typer.Option(help="About how long to search.")] = 10,
    delta: Delta = None,
    as_json: AsJson = False,
) -> None:
    """Search for the best lower bound on the optimal cost."""
    from gym_matching.lookup import as_model

    keep_quiet(as_json)
    resolved = as_model(model, delta)
    with stages("bound", quiet=as_json) as progress:
        found = gm.bound(resolved, seconds, progress=progress)
    if as_json:
        print(to_json({"version": 1, "model": resolved.name, **asdict(found)}), end="")
    else:
        show(f"{resolved.name}: {found}")
