"""`gym-matching fit`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gym_matching.cli.common import End, Start, refuse_to_replace, show
from gym_matching.cli.describe import market_classes
from gym_matching.files.writing import check_writable, write_atomically

_LINES_SHOWN = 30
Side = Annotated[
    str | None,
    typer.Option(metavar="TIME[,CLASS]", help="This side's columns, where a row has both sides or each has a file."),
]
Patience = Annotated[str | None, typer.Option(metavar="X", help="Set it for the whole side: a number, or never.")]
Figure = Annotated[float | None, typer.Option(metavar="X", help="Set it for the whole side.")]


def _columns(given: list[str] | None) -> dict[str, str] | None:
    for text in given or ():
        if "=" not in text:
            raise ValueError(
                f"Cannot read --column {text}. Write the role and your header, as in --column time=Created."
            )
    pairs = (text.partition("=") for text in given or ())
    return {role.strip(): header.strip() for role, _, header in pairs} or None


def _figures(side: str, patience: str | None, cost: float | None, loss: float | None) -> dict[str, Any]:
    from gym_matching.files.market_document import typed_figure

    return {"patience": typed_figure("patience", patience, f"the {side}"), "cost": cost, "loss": loss}


def fit(
    log: Annotated[
        list[Path],
        typer.Argument(help="A CSV, gzip, Parquet or Excel file, or one for the demand and one for the supply."),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The market file to write, as .toml.")],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace --out.")] = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the fit, as .png, .svg or .pdf.")] = None,
    start: Start = None,
    end: End = None,
    period: Annotated[str | None, typer.Option(help="Fit a cycle: day, week, or its length.")] = None,
    unit: Annotated[str | None, typer.Option(help="The market's unit of time. For dates, the default is hour.")] = None,
    like: Annotated[str | None, typer.Option(metavar="MARKET", help="Keep all of this market but its rates.")] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ROLE=HEADER",
            help="Your header for time, side, class, patience, wait or outcome. A time may be DATE+TIME. Repeatable.",
        ),
    ] = None,
    demand: Side = None,
    supply: Side = None,
    sides: Annotated[str | None, typer.Option(metavar="DEMAND,SUPPLY", help="Your words, as in rider,driver.")] = None,
    lost: Annotated[str | None, typer.Option(metavar="WORDS", help="The outcomes that mean an item gave up.")] = None,
    day_first: Annotated[bool | None, typer.Option("--day-first/--month-first", help="How to read 01/02/2024.")] = None,
    date_format: Annotated[str | None, typer.Option(help="A pattern such as %y%m%d, or excel, or number.")] = None,
    time_unit: Annotated[str | None, typer.Option(help="What times in plain numbers count, such as second.")] = None,
    wait_unit: Annotated[str | None, typer.Option(help="What patience and waits count, if not the unit.")] = None,
    encoding: Annotated[str | None, typer.Option(help="Of a file that is not Unicode, such as cp1250.")] = None,
    sheet: Annotated[str | None, typer.Option(help="Of a workbook.")] = None,
    skip_gaps: Annotated[bool, typer.Option("--skip-gaps", help="Count no time in long gaps.")] = False,
    edges: Annotated[Path | None, typer.Option(metavar="FILE", help="A list of pairs, or a matrix of rewards.")] = None,
    coordinates: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Each class's x and y, or latitude and longitude.")
    ] = None,
    radius: Annotated[float | None, typer.Option(help="The longest edge, in kilometres on the Earth.")] = None,
    reward: Annotated[float | None, typer.Option(help="Of an edge that is given none. The default is 1.")] = None,
    distance_cost: Annotated[float | None, typer.Option(help="What each unit of distance takes off a reward.")] = None,
    patience: Annotated[
        str | None, typer.Option(metavar="X", help="Set it for every class: a number, or never.")
    ] = None,
    cost: Annotated[float | None, typer.Option(metavar="X", help="Set it for every class.")] = None,
    loss: Annotated[float | None, typer.Option(metavar="X", help="Set it for every class.")] = None,
    demand_patience: Patience = None,
    demand_cost: Figure = None,
    demand_loss: Figure = None,
    supply_patience: Patience = None,
    supply_cost: Figure = None,
    supply_loss: Figure = None,
) -> None:
    """Write a market file from a log of arrivals."""
    from gym_matching.logs.fitting.summary import account, commented
    from gym_matching.logs.fitting.fit import Settings, fitted
    from gym_matching.logs.lookup import as_log, log_options_of
    from gym_matching.logs.reading.read import read_log
    from gym_matching.lookup import as_market
    from gym_matching.policy.registry import parse_value

    if out.suffix.lower() != ".toml":
        raise ValueError(f"A fitted market is written with comments, as TOML. Name it {out.with_suffix('.toml')}.")
    refuse_to_replace(out, overwrite)
    if plot is not None:
        from gym_matching.plots.canvas import image_format

        image_format(plot)
        check_writable(plot)
    known = None if like is None else as_market(like, "--like")
    given: dict[str, Any] = {
        "demand": demand,
        "supply": supply,
        "day_first": day_first,
        "time_unit": time_unit,
        "encoding": encoding,
        "columns": _columns(column),
        "sides": sides,
        "lost": lost,
        "date_format": date_format,
        "wait_unit": wait_unit,
        "sheet": sheet,
        "skip_gaps": skip_gaps or None,
    }
    options = log_options_of(known) | {key: value for key, value in given.items() if value is not None}
    settings = Settings(
        like=known,
        period=period and parse_value(period),
        edges=edges,
        coordinates=coordinates,
        radius=radius,
        reward=reward,
        distance_cost=distance_cost,
        demand=_figures("demand", demand_patience, demand_cost, demand_loss),
        supply=_figures("supply", supply_patience, supply_cost, supply_loss),
        classes=_figures("classes", patience, cost, loss),
    )
    result = fitted(as_log(read_log(log, **options, start=start, end=end), known), unit, settings)
    write_atomically(out, commented(result))
    written = f"wrote {out}"
    lines = account(result)
    if plot is not None:
        from gym_matching.plots.logs import fit_against_log

        written += f", {plot} and {fit_against_log(result).save(plot)}"
    more = [f"... and {len(lines) - _LINES_SHOWN:,} more lines in the file"] * (len(lines) > _LINES_SHOWN)
    show(market_classes(result.market), "\n".join(lines[:_LINES_SHOWN] + more), written)
