"""`gym-matching benchmark`."""

from dataclasses import replace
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
    progress_bar,
    show_json,
    silence_compiler_for_json,
)


def benchmark(
    model: ModelArgument,
    policy: Policies = None,
    steps: Steps = 5_000_000,
    seed: Seed = 0,
    delta: Delta = None,
    solve: Annotated[
        bool, typer.Option("--solve", help="Compute the optimal cost if none is stored. The model must be small.")
    ] = False,
    waits: Annotated[
        bool, typer.Option("--waits", help="Also show the mean waiting time of every class under every policy.")
    ] = False,
    log: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="For a market: replay this log of arrivals instead of simulating. Give the option twice if demand and "
            "supply are in separate files.",
        ),
    ] = None,
    start: Start = None,
    end: End = None,
    draws: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="How many seeds to replay the log with. The default is 32, or fewer for a long log."
        ),
    ] = None,
    jobs: Jobs = None,
    as_json: AsJson = False,
    export: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="For a market: also write the prices of the policy bid-price to this .csv file."
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Compare the costs of policies on the same arrivals.

    The table gives each policy's long-run average cost with a 95% confidence interval, and its gap to the optimum or
    to a lower bound. With --log, it gives the cost over that log instead.

    Without --policy, the table has every baseline and every agent that is pretrained for the model. With --policy, it
    has those policies and two baselines: h-mwt and maxweight, or greedy and lp for a market.
    """
    from gym_matching.lookup import as_model
    from gym_matching.reports.benchmark_table import Benchmark
    from gym_matching.reports.entries import reference_policies
    from gym_matching.reports.next_step import commands_for

    silence_compiler_for_json(as_json)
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
    if isinstance(table, Benchmark):
        table = replace(table, tools=commands_for(model, delta))
    if as_json:
        show_json(table.to_dict())
    else:
        print(table)
