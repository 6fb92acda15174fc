"""`gym-matching benchmark`."""

from pathlib import Path
from typing import Annotated

import typer

import gym_matching as gm
from gym_matching.cli.common import (
    AsJson,
    Delta,
    End,
    Jobs,
    ModelArgument,
    Overwrite,
    Policies,
    Seed,
    Start,
    Steps,
    export_prices,
    keep_quiet,
    progress_bar,
)
from gym_matching.files.writing import to_json


def benchmark(
    model: ModelArgument,
    policy: Policies = None,
    steps: Steps = 5_000_000,
    seed: Seed = 0,
    delta: Delta = None,
    solve: Annotated[bool, typer.Option("--solve", help="Compute the optimum, where none ships.")] = False,
    waits: Annotated[bool, typer.Option("--waits", help="Show each class's mean waiting time too.")] = False,
    log: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Replay this log, for a market. Twice for a file a side.")
    ] = None,
    start: Start = None,
    end: End = None,
    draws: Annotated[int | None, typer.Option(metavar="N", help="How many seeds to replay the log with.")] = None,
    jobs: Jobs = None,
    as_json: AsJson = False,
    export: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the prices of bid-price, as .csv.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Score policies on the same arrivals.

    Without --policy, the table has every baseline and any shipped agent. With it, the table has
    those policies, h-mwt and maxweight, or greedy and lp for a market.
    """
    from gym_matching.lookup import as_model
    from gym_matching.reports.entries import reference_policies

    keep_quiet(as_json)
    resolved = as_model(model, delta)
    if export is not None:
        export_prices(resolved, export, overwrite)
    baselines = reference_policies(resolved) if policy else None
    with progress_bar("benchmark") as progress:
        table = gm.benchmark(
            resolved,
            policy or (),
            steps,
            seed,
            baselines=baselines,
            solve=solve,
            progress=progress,
            jobs=jobs,
            waits=waits,
            log=log or None,
            start=start,
            end=end,
            draws=draws,
        )
    print(to_json(table.to_dict()).rstrip() if as_json else table)
