"""`gym-matching solve`."""

from dataclasses import asdict

import gym_matching as gm
from gym_matching.cli.common import (
    AsJson,
    Delta,
    Gamma,
    Jobs,
    MaxStates,
    ModelArgument,
    keep_quiet,
    show,
    stages,
)
from gym_matching.files.writing import to_json
from gym_matching.support.text import figure


def solve(
    model: ModelArgument,
    delta: Delta = None,
    max_states: MaxStates = 500_000,
    as_json: AsJson = False,
    jobs: Jobs = None,
    gamma: Gamma = None,
) -> None:
    """Compute the optimal average cost of a small model.

    With --gamma: the long-run cost of the policy that is optimal for that discount.
    """
    from gym_matching.lookup import as_model

    keep_quiet(as_json)
    resolved = as_model(model, delta)
    with stages("solve", quiet=as_json) as progress:
        solution = gm.solve(resolved, gamma=gamma, max_states=max_states, progress=progress, jobs=jobs)
    bounds = None if isinstance(resolved, gm.Market) else gm.relax(resolved)
    if as_json:
        found = {"cost": solution.cost, "truncated_mass": solution.truncated_mass, "states": solution.states}
        facts = {"version": 1, "model": resolved.name, **found, "note": solution.note, "gamma": solution.gamma}
        print(to_json(facts | {"relaxation": bounds and asdict(bounds)}), end="")
    elif bounds is None:
        show(f"{resolved.name}: {solution}\n{gm.bound(resolved)}")
    else:
        lower, eta_hat = (figure(each, places=4) for each in (bounds.lower_bound, bounds.eta_hat))
        show(f"{resolved.name}: {solution}\nlower_bound {lower}, η̂* {eta_hat}")
