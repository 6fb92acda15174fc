"""`gym-matching diagnose`."""

from pathlib import Path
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
    show_json,
    silence_compiler_for_json,
)
from gym_matching.cli.console import tell
from gym_matching.files.writing import check_writable


def diagnose(
    model: ModelArgument,
    policy: Annotated[
        str, typer.Option(help="A deterministic policy: a name such as h-mwt:tau=13, or a trained agent's directory.")
    ],
    gamma: Annotated[
        float | None,
        typer.Option(
            help="Also show how much of the regret this discount factor for each slot or arrival explains, such as "
            "0.99. The default is the agent's own, if it is stable and was trained without reward shaping."
        ),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw where the regret arises, in a .png, .svg or .pdf file.")
    ] = None,
    delta: Delta = None,
    max_states: MaxStates = 1_500_000,
    jobs: Jobs = None,
    as_json: AsJson = False,
    as_html: Annotated[bool, typer.Option("--html", help="Print the result as HTML.")] = False,
) -> None:
    """Explain why a policy costs more than the optimum.

    The regret, which is the policy's long-run cost minus the optimal one, is computed exactly and split among the kinds
    of mistake that the policy makes. This needs a small model. For an unstable policy, the command names the queues
    that grow and the matches that the policy refuses.
    """
    from gym_matching.lookup import as_model

    if as_json and as_html:
        raise ValueError("Choose either --json or --html, not both.")
    if plot is not None:
        from gym_matching.plots.canvas import image_format

        image_format(plot)
        check_writable(plot)
    silence_compiler_for_json(as_json)
    with progress_messages("diagnose", quiet=as_json) as progress:
        resolved = as_model(model, delta)
        diagnosis = gm.diagnose(resolved, policy, gamma=gamma, max_states=max_states, progress=progress, jobs=jobs)
    if as_json:
        show_json(diagnosis.to_dict())
    elif as_html:
        print(diagnosis._repr_html_())
    else:
        print(diagnosis)
    if plot is not None:
        csv_path = gm.plots.mistakes(diagnosis).save(plot)
        tell(f"wrote {plot} and {csv_path}")
