"""The command `gym-matching fit`, which writes a market file from a log of arrivals."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gym_matching.cli.common import End, Start, refuse_to_replace, show
from gym_matching.files.writing import check_writable, write_atomically

_LINES_SHOWN = 30  # Of the summary. The file has all of it.

SideColumns = Annotated[
    str | None,
    typer.Option(
        metavar="TIME[,CLASS]", help="This side's columns, where each row holds both sides or each side has a file."
    ),
]
SidePatience = Annotated[
    str | None, typer.Option(metavar="X", help="The mean patience of every class of this side: a number, or never.")
]
SideCost = Annotated[
    float | None, typer.Option(metavar="X", help="The holding cost per unit of time of every class of this side.")
]
SideLoss = Annotated[float | None, typer.Option(metavar="X", help="The cost when an item of this side abandons.")]


def _headers_by_role(flags: list[str] | None) -> dict[str, str] | None:
    """Parse the values of --column."""
    if not flags:
        return None
    headers = {}
    for text in flags:
        role, equals, header = text.partition("=")
        if not equals:
            raise ValueError(
                f"Cannot read --column {text}. Write the role and your header, as in --column time=Created."
            )
        headers[role.strip()] = header.strip()
    return headers


def _parameters(side: str, patience: str | None, cost: float | None, loss: float | None) -> dict[str, float | None]:
    from gym_matching.files.market_document import parse_class_parameter

    return {"patience": parse_class_parameter("patience", patience, f"the {side}"), "cost": cost, "loss": loss}


def fit(
    log: Annotated[
        list[Path],
        typer.Argument(help="A CSV, gzip, Parquet or Excel file, or one for the demand and one for the supply."),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The market file to write, as .toml.")],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file --out if it exists.")] = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the fit, as .png, .svg or .pdf.")] = None,
    start: Start = None,
    end: End = None,
    period: Annotated[
        str | None, typer.Option(help="Fit rates that vary over this period: day, week, or a length of time.")
    ] = None,
    unit: Annotated[str | None, typer.Option(help="The market's unit of time. For dates, the default is hour.")] = None,
    like: Annotated[
        str | None,
        typer.Option(metavar="MARKET", help="Refit this market: replace its rates, and keep all that no flag sets."),
    ] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ROLE=HEADER",
            help="Your header for time, side, class, patience, wait or outcome. A time may be DATE+TIME. Repeatable.",
        ),
    ] = None,
    demand: SideColumns = None,
    supply: SideColumns = None,
    sides: Annotated[
        str | None, typer.Option(metavar="DEMAND,SUPPLY", help="Your words for the two sides, as in rider,driver.")
    ] = None,
    lost: Annotated[
        str | None, typer.Option(metavar="WORDS", help="The outcomes that mean that an item abandoned.")
    ] = None,
    day_first: Annotated[
        bool | None,
        typer.Option("--day-first/--month-first", help="Which part of a date such as 01/02/2024 is the day."),
    ] = None,
    date_format: Annotated[
        str | None, typer.Option(help="The form of the times: a pattern such as %y%m%d, excel, or number.")
    ] = None,
    time_unit: Annotated[
        str | None, typer.Option(help="The unit of times that are plain numbers, such as second.")
    ] = None,
    wait_unit: Annotated[
        str | None, typer.Option(help="The unit of patience and waits, such as minute. The default is the market's.")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(help="The encoding of a file that is not Unicode, such as cp1250.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet to read from a workbook.")] = None,
    skip_gaps: Annotated[
        bool, typer.Option("--skip-gaps", help="Do not count the time in unusually long gaps.")
    ] = False,
    missing: Annotated[
        list[str] | None,
        typer.Option(
            metavar="WORDS",
            help="The file's own words for a missing value, as in never,0:00. !None keeps a class None.",
        ),
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN=VALUE", help="Read only the rows with this value, or with != the rest. Repeatable."
        ),
    ] = None,
    edges: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of the edges: a list of pairs, or a matrix of rewards.")
    ] = None,
    coordinates: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of each class's x and y, or latitude and longitude.")
    ] = None,
    radius: Annotated[
        float | None, typer.Option(help="Join the classes within this distance, in kilometres on the Earth.")
    ] = None,
    reward: Annotated[
        float | None, typer.Option(help="The reward of an edge that is given none. The default is 1.")
    ] = None,
    distance_cost: Annotated[float | None, typer.Option(help="What each unit of distance takes off a reward.")] = None,
    patience: Annotated[
        str | None, typer.Option(metavar="X", help="The mean patience of every class: a number, or never.")
    ] = None,
    cost: Annotated[
        float | None, typer.Option(metavar="X", help="Every class's holding cost per unit of time.")
    ] = None,
    loss: Annotated[float | None, typer.Option(metavar="X", help="The cost when any item abandons.")] = None,
    demand_patience: SidePatience = None,
    demand_cost: SideCost = None,
    demand_loss: SideLoss = None,
    supply_patience: SidePatience = None,
    supply_cost: SideCost = None,
    supply_loss: SideLoss = None,
) -> None:
    """Write a market file from a log of arrivals."""
    from gym_matching.logs.fitting.fit import fitted
    from gym_matching.logs.fitting.settings import FitSettings
    from gym_matching.logs.fitting.summary import commented_toml, summary_lines
    from gym_matching.logs.lookup import as_log, log_options_of
    from gym_matching.logs.reading.read import read_log
    from gym_matching.lookup import as_market
    from gym_matching.policy.registry import parse_value
    from gym_matching.reports.class_tables import market_classes_report

    if out.suffix.lower() != ".toml":
        raise ValueError(f"A fitted market is written with comments, as TOML. Name it {out.with_suffix('.toml')}.")
    refuse_to_replace(out, overwrite)
    if plot is not None:
        from gym_matching.plots.canvas import image_format

        image_format(plot)
        check_writable(plot)
    like_market = None if like is None else as_market(like, "--like")
    reading_flags: dict[str, Any] = {
        "demand": demand,
        "supply": supply,
        "day_first": day_first,
        "time_unit": time_unit,
        "encoding": encoding,
        "columns": _headers_by_role(column),
        "sides": sides,
        "lost": lost,
        "date_format": date_format,
        "wait_unit": wait_unit,
        "sheet": sheet,
        "skip_gaps": skip_gaps or None,
        "missing": ",".join(missing) if missing else None,
        "where": where or None,
    }
    options = log_options_of(like_market, **{key: value for key, value in reading_flags.items() if value is not None})
    settings = FitSettings(
        like=like_market,
        period=parse_value(period) if period else period,
        edges=edges,
        coordinates=coordinates,
        radius=radius,
        reward=reward,
        distance_cost=distance_cost,
        demand=_parameters("demand", demand_patience, demand_cost, demand_loss),
        supply=_parameters("supply", supply_patience, supply_cost, supply_loss),
        classes=_parameters("classes", patience, cost, loss),
    )

    arrivals = read_log(log, **options, start=start, end=end)
    result = fitted(as_log(arrivals, like_market), unit, settings)

    write_atomically(out, commented_toml(result))
    written = f"wrote {out}"
    if plot is not None:
        from gym_matching.plots.logs import fit_against_log

        plotted_data = fit_against_log(result).save(plot)
        written += f", {plot} and {plotted_data}"
    lines = summary_lines(result)
    if len(lines) > _LINES_SHOWN:
        lines = [*lines[:_LINES_SHOWN], f"... and {len(lines) - _LINES_SHOWN:,} more lines in the file"]
    show(market_classes_report(result.market).text(), "\n".join(lines), written)
