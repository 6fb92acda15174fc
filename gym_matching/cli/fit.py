"""`gym-matching fit`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gym_matching.cli.common import refuse_to_replace, show
from gym_matching.cli.describe import market_classes
from gym_matching.files.writing import write_atomically

Columns = Annotated[
    str | None, typer.Option(metavar="TIME,CLASS", help="This side's columns, where a row has both sides.")
]


def fit(
    log: Annotated[
        Path, typer.Argument(help="A CSV, gzip or Parquet file. By default its columns are time, side and class.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The market file to write, as .toml.")],
    demand: Columns = None,
    supply: Columns = None,
    unit: Annotated[str | None, typer.Option(help="The market's unit of time. For dates, the default is hour.")] = None,
    like: Annotated[str | None, typer.Option(metavar="MARKET", help="Keep all of this market but its rates.")] = None,
    day_first: Annotated[bool | None, typer.Option("--day-first/--month-first", help="How to read 01/02/2024.")] = None,
    time_unit: Annotated[str | None, typer.Option(help="What plain numbers count, such as second.")] = None,
    encoding: Annotated[str | None, typer.Option(help="Of a file that is not Unicode, such as cp1250.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the arrivals, as .png, .svg or .pdf.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace --out.")] = False,
) -> None:
    """Write a market file from a log of arrivals."""
    from gym_matching.files.logs.fitting import bunching, commented, fit_market, origins
    from gym_matching.files.logs.reading import read_log
    from gym_matching.files.lookup import as_market

    if out.suffix.lower() != ".toml":
        raise ValueError(f"A fitted market is written with comments, as TOML. Name it {out.with_suffix('.toml')}.")
    refuse_to_replace(out, overwrite)
    if plot is not None:
        from gym_matching.plots.canvas import image_format

        image_format(plot)
    known = None if like is None else as_market(like, "--like")
    given: dict[str, Any] = {
        "demand": demand,
        "supply": supply,
        "day_first": day_first,
        "time_unit": time_unit,
        "encoding": encoding,
    }
    arrivals = read_log(log, **(known.log_options if known else {}) | {k: v for k, v in given.items() if v is not None})
    market = fit_market(arrivals, unit, like=known)
    span = f"{arrivals.times_in(market.unit)[-1]:,.6g} {market.unit + 's' if market.unit else 'units of time'}"
    lines = [f"Fitted to {len(arrivals):,} arrivals of {log.name}, over {span}."]
    lines += [f"Left out {count:,} arrivals {why}." for why, count in arrivals.skipped.items()] + origins(
        arrivals, known
    )
    lines += [
        f"The {side.side} is far from Poisson: its counts in windows of {side.window:.3g} have {side.ratio:.2g} times "
        "the variance. The long-run figures assume steady arrivals, so test policies with `benchmark --log`."
        for side in bunching(arrivals, market.unit)
        if side.far_from_poisson
    ]
    write_atomically(out, commented(market, lines))
    written = f"wrote {out}"
    if plot is not None:
        from gym_matching.plots.logs import arrivals as draw

        written += f", {plot} and {draw(arrivals, market.unit).save(plot)}"
    show(market_classes(market), "\n".join(lines), written)
