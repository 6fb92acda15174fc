"""Cutting a log to a window of time or to a market's classes, and warning about whatever would distort its rates."""

import datetime as dt
import unicodedata
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from gym_matching.errors import ModelError, suggest
from gym_matching.logs.reading.wait_units import before_unit_is_known
from gym_matching.model import Market
from gym_matching.model.log import FIRST_MONDAY, OUTSIDE_WINDOW, SECONDS, ArrivalLog, unit_name
from gym_matching.support import Array, warn
from gym_matching.support.text import braces

TimeLike: TypeAlias = str | float | dt.date | np.datetime64 | None
"""A date, as an object or in ISO form, or a number for a log whose times are numbers. None sets no limit."""

_EPOCH = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=FIRST_MONDAY)  # What `ArrivalLog.origin` counts from.
_MOST_UNKNOWN_SHARE = 0.05  # Of the arrivals, that may be of classes which the market lacks.
_LEAST_ARRIVALS = 20  # With fewer, no gap is surprising.
_NOTABLE_CHANGE = 0.04  # Whatever lowers the rates by less is not mentioned.
_MOST_STRAGGLER_SHARE = 0.02  # Stragglers are at most this share of the arrivals, at either end of the log,
_STRAGGLER_PACE = 0.1  # and come at under this share of the usual rate.
_LONG_GAP_FACTOR = 5  # A gap is long at this multiple of a gap that recurs, as nights and weekends do.
_RECURRING_RANK = 4  # The gap that recurs is taken to be the fourth longest.
_NOTABLE_TIED_SHARE = 0.2


def reviewed(log: ArrivalLog, start: TimeLike, end: TimeLike, label: str) -> ArrivalLog:
    """The log from `start` and before `end`, with its doubts found. Each is given as a warning under `label`."""
    if start is not None or end is not None:
        log = _within(log, start, end)
    log = _with_doubts(log)
    if log.note:
        warn(f"{label}: {log.note}.")
    for doubt in log.doubts:
        warn(f"{label}: {doubt}")
    return before_unit_is_known(log)


def restricted_to(log: ArrivalLog, market: Market) -> ArrivalLog:
    """The log without the arrivals of classes that the market lacks. Raises unless those are few."""
    is_unknown = log.positions_in(market) < 0
    counts = np.where(is_unknown, np.bincount(log.classes, minlength=len(is_unknown)), 0)
    total = counts.sum()
    if total == 0:
        return log
    names = log.demand + log.supply
    if total > _MOST_UNKNOWN_SHARE * len(log):
        commonest = int(counts.argmax())
        if not market.supply:
            kind = "class"
            known = market.classes
        elif commonest < len(log.demand):
            kind = "demand class"
            known = market.demand
        else:
            kind = "supply class"
            known = market.supply
        raise ModelError(
            f"{log.name} has the {kind} {names[commonest]!r}, which {market.name} lacks. Such classes have "
            f"{total / len(log):.0%} of the arrivals, and up to {_MOST_UNKNOWN_SHARE:.0%} can be left out. "
            f"{suggest(names[commonest], known)}"
        )
    by_frequency = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    unknown_names = dict.fromkeys(names[index] for index in by_frequency)
    why = f"of classes that {market.name} lacks, {braces(unknown_names, 3)}"
    warn(f"{log.name}: left out {total:,} arrivals {why}.")
    return log.only(~is_unknown[log.classes], why)


# The window of time.


def moment_text(log: ArrivalLog, time: float) -> str:
    """One of the log's times, written as --start and --end take it. A date is rounded down to the second."""
    if log.dated:
        seconds = np.floor(log.origin + time + 1e-6)  # Rounding errors must not lose a whole second.
        return (_EPOCH + dt.timedelta(seconds=seconds)).isoformat()
    return f"{(log.origin + time) / _written_unit(log):.15g}"


def _within(log: ArrivalLog, start: TimeLike, end: TimeLike) -> ArrivalLog:
    rounding = 2 * np.spacing(abs(log.origin) + log.times[-1])
    first = -np.inf if start is None else _time_in_log(log, start, "start")
    last = np.inf if end is None else _time_in_log(log, end, "end")
    kept = (log.times >= first - rounding) & (log.times < last - rounding)
    if not kept.any():
        raise ValueError(
            f"{log.name} has no arrival from the start and before the end. "
            f"It runs from {moment_text(log, 0)} to {moment_text(log, log.times[-1])}."
        )
    return log.only(kept, OUTSIDE_WINDOW)


def _written_unit(log: ArrivalLog) -> float:
    """The unit of a time that is written as a number, on the scale of `log.times`."""
    if "time_unit" in log.options and log.timed:
        return SECONDS[unit_name(log.options["time_unit"])]
    return 1.0


def _time_in_log(log: ArrivalLog, moment: TimeLike, argument: str) -> float:
    """`moment` on the scale of `log.times`. A log of Unix times takes both dates and numbers."""
    text = str(moment).strip()
    if log.dated:
        try:
            date = dt.datetime.fromisoformat(text)
        except ValueError:
            if "time_unit" not in log.options:
                raise ValueError(
                    f"{argument} must be a date such as 2024-03-01 or 2024-03-01T08:30, not {moment!r}."
                ) from None
        else:
            return (_on_log_clock(log, date, argument) - _EPOCH).total_seconds() - log.origin
    try:
        time = float(text) * _written_unit(log)
    except ValueError:
        raise ValueError(
            f"The times of {log.name} are plain numbers, so {argument} must be one, not {moment!r}."
        ) from None
    if log.dated:
        time -= FIRST_MONDAY
    return time - log.origin


def _on_log_clock(log: ArrivalLog, date: dt.datetime, argument: str) -> dt.datetime:
    """A date with no offset from UTC is taken to be on the log's own clock already."""
    offset = date.utcoffset()
    if offset is None:
        return date
    if log.utc_offset is None and "time_unit" not in log.options:
        raise ValueError(f"{argument} has an offset from UTC, and the times of {log.name} have none. Leave it out.")
    return date.replace(tzinfo=None) - offset + dt.timedelta(seconds=log.utc_offset or 0)


# The doubts. Each says what was found, how it changes the rates, and how to correct it.


def _with_doubts(log: ArrivalLog) -> ArrivalLog:
    """The log with its `doubts` set, and also its `gaps` if those are to be skipped."""
    doubts = [*log.reading_doubts, *_name_doubts(log)]
    times = log.times
    if len(log) < _LEAST_ARRIVALS or times[-1] == 0:
        return replace(log, doubts=tuple(doubts))

    early = _count_late_stragglers(times[-1] - times[::-1])
    late = _count_late_stragglers(times)
    doubts += _straggler_doubts(log, early, late)

    core = slice(early, len(log) - late)
    gaps = _long_gaps(times[core])
    if len(gaps):
        gaps[:, 0] += log.resolution  # The arrivals before a gap fill a whole step of a coarse clock.
    if log.options.get("skip_gaps"):
        log = replace(log, gaps=gaps)
    else:
        doubts += _gap_doubts(log, gaps, core)
    doubts += _coverage_doubts(log, core)
    doubts += _tie_doubts(log)
    return replace(log, doubts=tuple(doubts))


def _name_doubts(log: ArrivalLog) -> list[str]:
    """About the first two classes of a side whose names differ only in case or spacing."""
    for names in log.demand, log.supply:
        spellings: dict[str, str] = {}
        for name in names:
            plain = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
            earlier = spellings.setdefault(plain, name)
            if earlier != name:
                return [f"{earlier!r} and {name!r} count as two classes. If they are one, spell them alike."]
    return []


def _count_late_stragglers(times: Array) -> int:
    """How many of the last arrivals come long after the rest."""
    most = max(1, int(_MOST_STRAGGLER_SHARE * len(times)))
    core = times[most:-most]
    usual_gap = (core[-1] - core[0]) / len(core)
    counts = np.arange(most + 1)
    time_taken = times[-1] - times[-1 - counts]
    count = int(np.argmax(time_taken - counts * usual_gap / _STRAGGLER_PACE))
    notable_time = max(2 * np.diff(core).max(), _NOTABLE_CHANGE * times[-1])
    return count if time_taken[count] > notable_time else 0


def _straggler_doubts(log: ArrivalLog, early: int, late: int) -> list[str]:
    def subject(count: int) -> str:
        return "One straggler comes" if count == 1 else f"{count:,} stragglers come"

    times = log.times
    span = times[-1]
    doubts = []
    if early:
        first = times[early]
        doubts.append(
            f"{subject(early)} up to {duration_text(log, first)} before the rest, which makes "
            f"{_effect_on_rates(span - first, span)}. Correct that with --start {moment_text(log, first)}."
        )
    if late:
        last = times[-1 - late]
        # --end excludes its own time, so it must lie just after the last arrival to keep. Dates show whole seconds.
        margin = max(span * 1e-6, 1 if log.dated else 0)
        end = min(last + margin, times[-late])
        doubts.append(
            f"{subject(late)} up to {duration_text(log, span - last)} after the rest, which makes "
            f"{_effect_on_rates(last, span)}. Correct that with --end {moment_text(log, end)}."
        )
    return doubts


def _long_gaps(times: Array) -> Array:
    """The start and the end of each long gap, as (gaps, 2)."""
    lengths = np.diff(times)
    positive = lengths[lengths > 0]
    if len(positive) < _LEAST_ARRIVALS:
        return np.empty((0, 2))
    recurring = np.partition(positive, -_RECURRING_RANK)[-_RECURRING_RANK]
    starts = np.flatnonzero(lengths > _LONG_GAP_FACTOR * recurring)
    return np.column_stack([times[starts], times[starts + 1]])


def _gap_doubts(log: ArrivalLog, gaps: Array, core: slice) -> list[str]:
    empty_time = float(np.diff(gaps).sum())
    if empty_time <= _NOTABLE_CHANGE * np.ptp(log.times[core]):
        return []
    span = log.times[-1]
    start, end = gaps[np.diff(gaps).argmax()]
    others = f", or in {len(gaps) - 1} more" if len(gaps) > 1 else ""
    return [
        f"Nobody arrives in a gap of {duration_text(log, end - start)} from {moment_text(log, start)}{others}, "
        f"which makes {_effect_on_rates(span - empty_time, span)}. "
        "If nothing was recorded then, give --skip-gaps (skip_gaps=True)."
    ]


def _coverage_doubts(log: ArrivalLog, core: slice) -> list[str]:
    """About a side that starts late or stops early."""
    times = log.times[core]
    is_demand = log.classes[core] < len(log.demand)
    span = times[-1] - times[0]
    doubts = []
    for side, own in ("demand", times[is_demand]), ("supply", times[~is_demand]):
        if len(own) < _LEAST_ARRIVALS:
            continue
        covered = np.ptp(own)
        if span - covered > max(_LONG_GAP_FACTOR * np.diff(own).max(), _NOTABLE_CHANGE * span):
            doubts.append(
                f"The {side} covers only a part of the time, which makes its rates {1 - covered / span:.0%} lower. "
                f"Keep that part with --start {moment_text(log, own[0])} --end {moment_text(log, own[-1])}."
            )
    return doubts


def _tie_doubts(log: ArrivalLog) -> list[str]:
    tied = len(log.tied)
    order_matters = ((np.diff(log.times) == 0) & (np.diff(log.classes) != 0)).any()
    if tied < _NOTABLE_TIED_SHARE * len(log) or not order_matters:
        return []
    return [
        f"{tied / len(log):.0%} of the arrivals are tied in time with another. A replay orders ties at random "
        "from its seed, so read its interval, or give finer times."
    ]


def _effect_on_rates(true_time: float, counted_time: float) -> str:
    return f"every rate {1 - true_time / counted_time:.0%} lower"


def duration_text(log: ArrivalLog, duration: float) -> str:
    if not log.timed:
        return f"{duration:.3g}"
    unit = next((unit for unit in ("day", "hour", "minute") if duration >= 2 * SECONDS[unit]), "second")
    return f"{duration / SECONDS[unit]:,.0f} {unit}s"
