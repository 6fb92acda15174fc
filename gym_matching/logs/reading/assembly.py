"""Joining the arrivals of all tables into one `ArrivalLog`."""

from typing import NamedTuple

import numpy as np
import polars as pl

from gym_matching.logs.reading.arrivals import Arrivals, TableContents
from gym_matching.logs.reading.layout import DEMAND, SUPPLY
from gym_matching.logs.reading.options import ReadOptions
from gym_matching.logs.reading.times import Times
from gym_matching.logs.reading.wait_units import mixed_unit_doubts
from gym_matching.logs.reading.waiting import WAITS_IGNORED
from gym_matching.model.checks import MAX_CLASSES
from gym_matching.model.log import FIRST_MONDAY, ArrivalLog
from gym_matching.support import Array


class _Classes(NamedTuple):
    demand: tuple[str, ...]
    supply: tuple[str, ...]
    of_each_row: Array  # Indices into the demand's names followed by the supply's.


class _JoinedWaiting(NamedTuple):
    patience: Array
    outlasted: Array | None
    incomplete: Array | None
    unit: str | None
    headers: tuple[str, ...]


def assemble_log(contents: list[TableContents], times: Times, options: ReadOptions, name: str) -> ArrivalLog:
    arrivals = [each for table in contents for each in table.arrivals]
    raw_times = np.concatenate(times.values)
    labels = pl.concat([pl.DataFrame({"side": each.side, "class": each.class_name}) for each in arrivals])

    complete, skipped = _complete_rows(labels, raw_times)
    for table in contents:
        for where, count in table.unread.items():
            skipped[where] = skipped.get(where, 0) + count
    classes = _number_classes(labels.filter(complete))
    doubts = [*(doubt for table in contents for doubt in table.doubts), *times.doubts]
    waiting = _join_waiting(arrivals, options.wait_unit, doubts)
    rows = np.flatnonzero(complete)
    raw_times = raw_times[complete]

    # Ties are broken by every other column, so that the order of the file's rows makes no difference.
    tie_breakers = [
        column[rows]
        for column in (waiting.incomplete, waiting.outlasted, waiting.patience)
        if column is not None and not np.isnan(column).all()
    ]
    order = np.lexsort((*tie_breakers, classes.of_each_row, raw_times))

    if options.wait_unit:
        doubts += mixed_unit_doubts(waiting.headers)

    first = raw_times.min()
    scale = times.seconds or 1.0
    origin = first * scale
    if times.dated:  # Count from a Monday's midnight, on the log's own clock.
        origin += (times.utc_offset or 0) - FIRST_MONDAY
    return ArrivalLog(
        demand=classes.demand,
        supply=classes.supply,
        times=(raw_times[order] - first) * scale,
        classes=classes.of_each_row[order],
        patience=waiting.patience[rows[order]],
        timed=times.seconds is not None,
        name=name or "log",
        skipped={why: count for why, count in skipped.items() if count},
        options={key: value for key, value in options._asdict().items() if value is not None},
        origin=float(origin),
        dated=times.dated,
        utc_offset=times.utc_offset,
        outlasted=None if waiting.outlasted is None else waiting.outlasted[rows[order]],
        incomplete=None if waiting.incomplete is None else waiting.incomplete[rows[order]],
        arrivals_per_row=len(contents[0].arrivals),
        wait_unit=waiting.unit,
        sided=contents[0].sided,
        reading_doubts=tuple(doubts),
        unitless_waits=() if waiting.unit else waiting.headers,
    )


def _complete_rows(labels: pl.DataFrame, times: Array) -> tuple[Array, dict[str, int]]:
    """Which rows have a class, a side and a time, and counts of the others by the first of these that they lack."""
    missing = {
        "class": labels["class"].is_null().to_numpy(),
        "side": labels["side"].is_null().to_numpy(),
        "time": np.isnan(times),
    }
    complete = np.ones(len(labels), bool)
    skipped = {}
    for role, is_missing in missing.items():
        skipped[f"with no {role}"] = int(np.count_nonzero(complete & is_missing))
        complete &= ~is_missing
    if not complete.any():
        raise ValueError("It holds no arrival with a time and a class. Check the columns.")
    return complete, skipped


def _number_classes(labels: pl.DataFrame) -> _Classes:
    distinct = labels.unique().sort("side", "class").with_row_index("number")
    if len(distinct) > MAX_CLASSES:
        raise ValueError(
            f"It has {len(distinct):,} classes, and the limit is {MAX_CLASSES:,}. Name a column that groups them."
        )
    numbered = labels.join(distinct, on=["side", "class"], how="left", maintain_order="left")
    return _Classes(
        demand=tuple(distinct.filter(side=DEMAND)["class"]),
        supply=tuple(distinct.filter(side=SUPPLY)["class"]),
        of_each_row=numbered["number"].to_numpy(),
    )


def _join_waiting(arrivals: list[Arrivals], wait_unit: str | None, doubts: list[str]) -> _JoinedWaiting:
    present = [each.waiting for each in arrivals if each.waiting]
    with_values = [waiting for waiting in present if waiting.has_values]
    any_in_seconds = any(waiting.in_seconds for waiting in present)
    any_plain = any(not waiting.in_seconds for waiting in present)
    if any_in_seconds and any_plain:
        raise ValueError("The two sides' patience or waits differ in form. Write them alike.")
    if wait_unit and not any_plain:
        if ignored := [doubt for doubt in doubts if doubt.startswith(WAITS_IGNORED)]:
            raise ValueError(ignored[0].removeprefix(WAITS_IGNORED).strip())
        raise ValueError("--wait-unit is for a patience or a wait in plain numbers, and none is read. Leave it out.")

    patience = []
    outlasted = []
    incomplete = []
    for each in arrivals:
        unknown = np.broadcast_to(np.nan, len(each.side))
        patience.append(each.waiting.patience if each.waiting else unknown)
        outlasted.append(each.waiting.outlasted if each.waiting and each.waiting.outlasted is not None else unknown)
        if each.waiting and each.waiting.incomplete is not None:
            incomplete.append(each.waiting.incomplete)
        else:
            incomplete.append(np.zeros(len(each.side), np.int8))
    is_censored = any(waiting.outlasted is not None for waiting in present)
    return _JoinedWaiting(
        patience=np.concatenate(patience),
        outlasted=np.concatenate(outlasted) if is_censored else None,
        incomplete=np.concatenate(incomplete) if any(each.any() for each in incomplete) else None,
        unit="second" if any_in_seconds else wait_unit,
        headers=tuple(dict.fromkeys(header for waiting in with_values for header in waiting.headers)),
    )
