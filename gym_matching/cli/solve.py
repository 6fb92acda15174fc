"""`gym-matching solve`."""

from dataclasses import asdict
from typing import Annotated

import typer

import gym_matching as gm
from gym_matching.cli.common import AsJson, Delta, ModelArgument, count, progress_bar
from gym_matching.files.writing import to_json


def solve(
    model: ModelArgument,
    delta: Delta = None,
    max_states: Annotated[int, typer.Option(parser=count, metavar="N", help="The most states to use.")] = 500_000,
    as_json: AsJson = False,
) -> None:
    """Compute the optimal average cost of a small model."""
    from gym_matching.files.lookup import as_model

    resolved = as_model(model, delta)
    with progress_bar("solve", counted=False):
        solution, bounds = gm.solve(resolved, max_states=max_states), gm.relax(resolved)
    if as_json:
        found = {"cost": solution.cost, "truncated_mass": solution.truncated_mass, "states": solution.states}
        print(to_json({"version": 1, "model": resolved.name, **found, "relaxation": asdict(bounds)}), end="")
    else:
        print(f"{resolved.name}: {solution}\nlower_bound {bounds.lower_bound:.4f}, η̂* {bounds.eta_hat:.4f}")
