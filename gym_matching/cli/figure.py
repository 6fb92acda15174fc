"""`gym-matching figure`."""

import inspect
from pathlib import Path
from typing import Annotated

import typer

from gym_matching.arguments import one_of
from gym_matching.cli.common import Policies, Seed, count, progress_bar, show
from gym_matching.files.writing import check_writable


def figure(
    name: Annotated[
        str,
        typer.Argument(help="The figure: threshold, policies, regret, decisions, workloads, day, tails or frontier."),
    ],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The .png, .svg or .pdf file to write. A CSV file goes beside it.")
    ],
    model: Annotated[
        str | None,
        typer.Option(help="A scenario's name or a model file. Each figure has its own default, such as NN."),
    ] = None,
    policy: Policies = None,
    steps: Annotated[
        int | None,
        typer.Option(
            parser=count,
            metavar="N",
            help="How many time slots, or arrivals in a market, to simulate for each point or line. Each figure has "
            "its own default.",
        ),
    ] = None,
    seed: Seed = 0,
) -> None:
    """Draw a figure, and write its numbers as CSV.

    threshold: the cost of the policy h-MWT against its threshold.

    policies: the running average cost of several policies on the same arrivals.

    regret: the cost above the paper's lower bound on the scenario NN, as traffic gets heavier.

    decisions: how often policies give the bottleneck's supply to other classes, against the workload.

    workloads: the decisions of one policy, against the workloads of two bottlenecks.

    day: queues, waits and losses over the cycle of a market whose rates vary.

    tails: the share of the time that each queue has at least each length.

    frontier: the reward that a market's policies give up, against their mean delay.
    """
    from gym_matching import plots
    from gym_matching.plots.canvas import image_format

    draw = getattr(plots, one_of(name.casefold(), "figure", plots.FIGURES))
    image_format(out)
    check_writable(out)
    options = {"model": model, "policies": policy or None, "steps": steps, "seed": seed}
    given = {parameter: value for parameter, value in options.items() if value is not None}
    accepted = inspect.signature(draw).parameters
    for parameter in given:
        if parameter not in accepted:
            flag = "--policy" if parameter == "policies" else f"--{parameter}"
            raise ValueError(f"The figure {name} takes no {flag}. Leave it out.")
    with progress_bar(name) as progress:
        plot = draw(**given, progress=progress)
        csv_path = plot.save(out)
    show(f"wrote {out} and {csv_path}")
