"""`gym-matching diagnose`."""

from pathlib import Path
from typing import Annotated

import typer

import gym_matching as gm
from gym_matching.cli.common import AsJson, Delta, Gamma, Jobs, MaxStates, ModelArgument, keep_quiet, stages
from gym_matching.cli.console import tell
from gym_matching.files.writing import check_writable, to_json


def diagnose(
    model: ModelArgument,
    policy: Annotated[str, typer.Option(help="A name such as h-mwt:tau=13, or a trained agent's directory.")],
    gamma: Gamma = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the regret, as .png, .svg or .pdf.")] = None,
    delta: Delta = None,
    max_states: MaxStates = 1_500_000,
    jobs: Jobs = None,
    as_json: AsJson = False,
    as_html: Annotated[bool, typer.Option("--html", help="Print HTML.")] = False,
) -> None:
    """Say why a policy falls short of the optimum."""
    from gym_matching.lookup import as_model

    if as_json and as_html:
        raise ValueError("Choose either --json or --html, not both.")
    if plot is not None:
        from gym_matching.plots.canvas import image_format

        image_format(plot)
        check_writable(plot)
    keep_quiet(as_json)
    with stages("diagnose", quiet=as_json) as progress:
        resolved = as_model(model, delta)
        found = gm.diagnose(resolved, policy, gamma=gamma, max_states=max_states, progress=progress, jobs=jobs)
    print(to_json(found.to_dict()).rstrip() if as_json else found._repr_html_() if as_html else found)
    if plot is not None:
        from gym_matching.plots import mistakes

        tell(f"wrote {plot} and {mistakes(found).save(plot)}")
