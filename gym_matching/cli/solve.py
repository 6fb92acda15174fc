"""`gym-matching solve`."""

from dataclasses import asdict
from typing import Annotated

import typer

import gym_matching as gm
from gym_matching.cli.common import AsJson, Delta, Jobs, ModelArgument, count, keep_quiet, show, stages
from gym_matching.files.writing import to_json
from gym_matching.support.text import figure


def solve(
    model: ModelArgument,
    delta: Delta = None,
    max_states: Annotated[int, typer.Option(parser=count, metavar="N", help="The most states to use.")] = 500_000,
    as_json: AsJson = False,
    jobs: Jobs = None,
) -> None:
    """Compute the optimal average cost of a small model."""
    from gym_matching.files.lookup import as_model

    keep_quiet(as_json)
    resolved = as_model(model, delta)
    with stages("solve", quiet=as_json) as progress:
        solution = gm.solve(resolved, max_states=max_states, progress=progress, jobs=jobs)
    bounds = None if isinstance(resolved, gm.Market) else gm.relax(resolved)
    if as_json:
        found = {"cost": solution.cost, "truncated_mass": solution.truncated_mass, "states": solution.states}
        facts = {"version": 1, "model": resolved.name, **found, "note": solution.note}
        print(to_json(facts | {"relaxation": bounds and asdict(bounds)}), end="")
    elif bounds is None:
        show(f"{resolved.name}: {solution}\n{gm.bound(resolved)}")
    else:
        lower, eta_hat = (figure(each, places=4) for each in (bounds.lower_bound, bounds.eta_hat))
        show(f"{resolved.name}: {solution}\nlower_bound {lower}, η̂* {eta_hat}")
