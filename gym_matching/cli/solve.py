"""`gym-matching solve`."""

from typing import Annotated

import typer

import gym_matching as gm
from gym_matching.cli.common import (
    AsJson,
    Delta,
    Jobs,
    MaxStates,
    ModelArgument,
    progress_messages,
    show_summary,
    silence_compiler_for_json,
)


def solve(
    model: ModelArgument,
    delta: Delta = None,
    max_states: MaxStates = 500_000,
    as_json: AsJson = False,
    jobs: Jobs = None,
    gamma: Annotated[
        float | None,
        typer.Option(
            help="Find the policy that is optimal for this discount factor per slot or arrival, such as 0.99."
        ),
    ] = None,
) -> None:
    """Compute the optimal long-run average cost of a small model.

    With --gamma, the cost that is printed is still a long-run average: that of the policy which is optimal for the
    discounted problem. For a model that is too large to solve, use the command bound.
    """
    from gym_matching.lookup import as_model
    from gym_matching.reports.solution_summary import summarise_solution

    silence_compiler_for_json(as_json)
    resolved = as_model(model, delta)
    with progress_messages("solve", quiet=as_json) as progress:
        solution = gm.solve(resolved, gamma=gamma, max_states=max_states, progress=progress, jobs=jobs)
    show_summary(summarise_solution(resolved, solution), as_json)
