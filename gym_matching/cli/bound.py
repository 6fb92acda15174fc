"""`gym-matching bound`."""

from dataclasses import asdict
from typing import Annotated

import typer

import gym_matching as gm
from gym_matching.cli.common import (
    AsJson,
    Delta,
    ModelArgument,
    progress_messages,
    show,
    show_json,
    silence_compiler_for_json,
)

FORMAT_VERSION = 1


def bound(
    model: ModelArgument,
    seconds: Annotated[float, typer.Option(help="About how many seconds to search. A small model needs fewer.")] = 10,
    delta: Delta = None,
    as_json: AsJson = False,
) -> None:
    """Search for a lower bound on the optimal cost.

    No policy has a long-run cost below the bound, however short the search. A longer search may find a higher one. A
    market needs no search: it gets the bound of its fluid linear program.
    """
    from gym_matching.lookup import as_model

    silence_compiler_for_json(as_json)
    resolved = as_model(model, delta)
    with progress_messages("bound", quiet=as_json) as progress:
        found = gm.bound(resolved, seconds, progress=progress)
    if as_json:
        show_json({"version": FORMAT_VERSION, "model": resolved.name, **asdict(found), "warnings": found.warnings})
    else:
        show(f"{resolved.name}: {found}")
