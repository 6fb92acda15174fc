"""`read_log`."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gym_matching.files.logs.elsewhere import in_fresh_process, is_forked_worker
from gym_matching.files.logs.table import read_columns
from gym_matching.files.logs.times import numbers, read_times
from gym_matching.model.checks import MAX_CLASSES
from gym_matching.model.log import SECONDS, ArrivalLog, unit_name
from gym_matching.support import Array, warn

_MISSING = ["", "-", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>"]
_SIDES = {"demand": 0, "d": 0, "supply": 1, "s": 1}
_LIKE_UNIX_TIME = 5e8
_FIRST_MONDAY = 4 * SECONDS["day"]  # Of 1970.


def _tidy(column: pl.Series) -> pl.Series:
    """Text without its padding, and null where it says that there is nothing."""
    if column.dtype.is_float():
        return column.fill_nan(None)
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        return column
    text = pl.first().cast(pl.String).str.strip_chars().str.strip_chars('"\u200b\ufeff').str.strip_chars()
    return (
        column.to_frame()
        .select(pl.when(text.str.to_lowercase().is_in(_MISSING).not_()).then(text))
        .to_series()
        .alias(column.name)
    )


def _names(column: pl.Series) -> pl.Series:
    whole = column.dtype.is_float() and (column == column.round()).all()  # Numbered classes, made floats by a gap.
    return (column.cast(pl.Int64) if whole else column).cast(pl.String).str.normalize("NFC")


def _pair(given: Any, side: str) -> tuple[str, str]:
    pair = [each.strip() for each in given.split(",")] if isinstance(given, str) else given
    if not isinstance(pair, Sequence) or len(pair) != 2 or not all(isinstance(each, str) for each in pair):
        raise ValueError(
            f"{side} must name a time column and a class column, as in pickup,pickup_borough, not {given!r}."
        )
    return pair[0], pair[1]


def _events(source: Any, demand: Any, supply: Any, encoding: str | None) -> pl.DataFrame:
    """One row for each arrival, with the columns time, side, class and patience. Empty rows are gone."""
    pairs = [] if demand is None and supply is None else [_pair(demand, "demand"), _pair(supply, "supply")]
    wanted = list(dict.fromkeys(name for pair in pairs for name in pair)) or ["time", "side", "class"]
    frame = pl.DataFrame(map(_tidy, read_columns(source, wanted, [] if pairs else ["patience"], encoding)))
    frame = frame.filter(pl.any_horizontal(pl.all().is_not_null()))
    if pairs:
        sides = [
            pl.DataFrame({"time": frame[time], "class": _names(frame[name])}).with_columns(side=pl.lit(side, pl.Int8))
            for side, (time, name) in enumerate(pairs)
        ]
        return pl.concat(sides, how="vertical_relaxed").with_columns(patience=np.nan)
    written = frame["side"].cast(pl.String).str.to_lowercase()
    side = written.replace_strict(_SIDES, default=None, return_dtype=pl.Int8)
    for odd in frame["side"].filter(side.is_null() & written.is_not_null() & frame["class"].is_not_null()).head(1):
        raise ValueError(f"The side {odd!r} is neither demand nor supply. Correct it.")
    stays = frame["patience"] if "patience" in frame else pl.repeat(None, len(frame), dtype=pl.Float64, eager=True)
    if stays.dtype == pl.Duration:
        raise ValueError("Give the patience as numbers, in the market's unit of time.")
    patience = numbers(stays)
    for odd in stays.filter(stays.is_not_null() & pl.Series(~(patience >= 0))).head(1):
        raise ValueError(f"The patience {odd!r} is not a number, zero or more. Correct it, or empty it.")
    return pl.DataFrame({"time": frame["time"], "class": _names(frame["class"]), "side": side, "patience": patience})


def _numbered(events: pl.DataFrame) -> tuple[list[tuple[str, ...]], Array]:
    known = events.select("side", "class").unique().sort("side", "class").with_row_index("number")
    if len(known) > MAX_CLASSES:
        raise ValueError(
            f"It has {len(known):,} classes, and the limit is {MAX_CLASSES:,}. Name a column that groups them."
        )
    numbered = events.select("side", "class").join(known, on=["side", "class"], how="left", maintain_order="left")
    return [tuple(known.filter(side=side)["class"]) for side in (0, 1)], numbered["number"].to_numpy()


def read_log(
    source: Any,
    demand: Sequence[str] | None = None,
    supply: Sequence[str] | None = None,
    *,
    day_first: bool | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
) -> ArrivalLog:
    """Read arrivals from a CSV, gzip or Parquet file, or from a pandas or Polars data frame.

    By default each row is one arrival, with the columns time, side, class and optionally patience. Rows with no time,
    side or class are counted in `skipped`, and warned about.

    Args:
        demand, supply: For rows that hold one arrival of each side: the columns of its time and of its class.
        day_first: Whether 01/02/2024 is in February. Without it, a log that does not show which is refused.
        time_unit: What times count if they are plain numbers, such as "second". By default, the market's own unit.
        encoding: Of a file that is not UTF-8, -16 or -32. The default is Windows-1252, with a warning.
    """
    if is_forked_worker():
        settings: dict[str, Any] = {"day_first": day_first, "time_unit": time_unit, "encoding": encoding}
        return in_fresh_process(partial(read_log, source, demand, supply, **settings))
    label = str(source) if isinstance(source, str | os.PathLike) else "the data frame"
    scale = None if time_unit is None else SECONDS[unit_name(time_unit)]
    try:
        events = _events(source, demand, supply, encoding)
        skipped = {}
        for column in "class", "side", "time":
            skipped[f"with no {column}"], events = events[column].null_count(), events.drop_nulls(column)
        if not len(events):
            raise ValueError("It holds no arrival with a time and a class. Check the columns.")
        (names, classes), (times, dated) = _numbered(events), read_times(events["time"], day_first)
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from None
    if skipped := {why: count for why, count in skipped.items() if count}:
        warn(f"{label}: left out {', '.join(f'{count:,} arrivals {why}' for why, count in skipped.items())}.")
    if not dated and scale is None and times.min() > _LIKE_UNIX_TIME:
        warn(f"{label}: its times are taken in the market's unit. If they are Unix times, give --time-unit second.")
    patience = events["patience"].to_numpy()
    order = np.lexsort((patience, classes, times))  # Rows in any order then give one log.
    origin = times.min() * 1e-6 - _FIRST_MONDAY if dated else times.min() * (scale or 1)
    times = (times[order] - times.min()) * (1e-6 if dated else scale or 1)
    given = {"demand": demand and _pair(demand, "demand"), "supply": supply and _pair(supply, "supply")}
    options = given | {"day_first": day_first, "time_unit": time_unit, "encoding": encoding}
    name = Path(label).name.partition(".")[0] if isinstance(source, str | os.PathLike) else "log"
    options = {key: value for key, value in options.items() if value is not None}
    return ArrivalLog(
        names[0],
        names[1],
        times,
        classes[order],
        patience[order],
        dated or bool(scale),
        name or "log",
        skipped,
        options,
        float(origin),
    )
