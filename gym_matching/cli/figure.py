"""`gym-matching figure`."""

import inspect
from pathlib import Path
from typing import Annotated, Any

import typer

from gym_matching.arguments import one_of
from gym_matching.cli.common import Policies, Seed, count, progress_bar, show
from gym_matching.files.writing import check_writable


def figure(
    name: Annotated[
        str, typer.Argument(help="threshold, policies, regret, decisions, workloads, day, tails or frontier.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .png, .svg or .pdf file. The CSV goes beside it.")],
    model: Annotated[
        str | None,
        typer.Option(help="A scenario or a model file. Each figure has its own default, such as NN."),
    ] = None,
    policy: Policies = None,
    steps: Annotated[int | None, typer.Option(parser=count, metavar="N", help="Slots for each point or line.")] = None,
    seed: Seed = 0,
) -> None:
    """Draw a figure, and write its numbers."""
    from gym_matching import plots
    from gym_matching.plots.canvas import image_format

    draw = getattr(plots, one_of(name.casefold(), "figure", plots.FIGURES))
    image_format(out)
    check_writable(out)
    options: dict[str, Any] = {"model": model, "policies": policy or None, "steps": steps, "seed": seed}
    given = {key: value for key, value in options.items() if value is not None}
    for key in given.keys() - inspect.signature(draw).parameters.keys():
        raise ValueError(f"The figure {name} takes no --{key.replace('policies', 'policy')}. Leave it out.")
    with progress_bar(name) as progress:
        numbers = draw(**given, progress=progress).save(out)
    show(f"wrote {out} and {numbers}")
