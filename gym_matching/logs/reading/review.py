"""Cutting a log to a window or to a market's classes, and saying what is in doubt about the rest."""

import datetime as dt
import unicodedata
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from gym_matching.errors import ModelError, suggest
from gym_matching.model import Market
from gym_matching.model.log import FIRST_MONDAY, SECONDS, ArrivalLog, unit_name
from gym_matching.support import Array, warn
from gym_matching.support.text import braces

TimeLike: TypeAlias = str | float | dt.date | np.datetime64 | None

OUTSIDE = "outside the start and the end"
MOST_UNKNOWN = 0.05
"""The share of the arrivals that may be of classes which the market lacks."""
_EPOCH = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=FIRST_MONDAY)
_LEAST_ARRIVALS = 20  # With fewer, no gap is surprising.
# At most this share of the arrivals, at under this share of the usual rate.
_STRAGGLERS = 0.02
_STRAGGLING_PACE = 0.1
_WORTH_SAYING = 0.04  # A change in the rates.
# A gap is long at 5 times the 4th longest. Nights and weekends recur, and so are not.
_RECURRING = 4
_LONG_GAP = 5
_MANY_TIES = 0.2


def _scale(log: ArrivalLog) -> float:
    """What a time that is written as a number counts, on the scale of `log.times`."""
    return SECONDS[unit_name(log.options["time_unit"])] if "time_unit" in log.options and log.timed else 1.0


def _time_of(log: ArrivalLog, moment: TimeLike, name: str) -> float:
    """On the scale of `log.times`. A date with no offset is on the log's own clock."""
    text = str(moment).strip()
    if log.dated:
        try:
            date = dt.datetime.fromisoformat(text)
        except ValueError:
            if "time_unit" not in log.options:
                raise ValueError(
                    f"{name} must be a date such as 2024-03-01 or 2024-03-01T08:30, not {moment!r}."
                ) from None
        else:
            if (offset := date.utcoffset()) is not None:
                if log.utc_offset is None and "time_unit" not in log.options:
                    raise ValueError(
                        f"{name} has an offset from UTC, and the times of {log.name} have none. Leave it out."
                    )
                date = date.replace(tzinfo=None) - offset + dt.timedelta(seconds=log.utc_offset or 0)
            return (date - _EPOCH).total_seconds() - log.origin
    try:
        return float(text) * _scale(log) - FIRST_MONDAY * log.dated - log.origin
    except ValueError:
        raise ValueError(f"The times of {log.name} are plain numbers, so {name} must be one, not {moment!r}.") from None


def moment_text(log: ArrivalLog, time: float) -> str:
    """As --start and --end take it. A date is rounded down to the second."""
    if log.dated:
        return (_EPOCH + dt.timedelta(seconds=np.floor(log.origin + time + 1e-6))).isoformat()
    return f"{(log.origin + time) / _scale(log):.15g}"


def _length_text(log: ArrivalLog, length: float) -> str:
    if not log.timed:
        return f"{length:.3g}"
    unit = next((unit for unit in ("day", "hour", "minute") if length >= 2 * SECONDS[unit]), "second")
    return f"{length / SECONDS[unit]:,.0f} {unit}s"


def _within(log: ArrivalLog, start: TimeLike, end: TimeLike) -> ArrivalLog:
    rounding = 2 * np.spacing(abs(log.origin) + log.times[-1])
    first = -np.inf if start is None else _time_of(log, start, "start")
    last = np.inf if end is None else _time_of(log, end, "end")
    kept = (log.times >= first - rounding) & (log.times < last - rounding)
    if not kept.any():
        raise ValueError(
            f"{log.name} has no arrival from the start and before the end. "
            f"It runs from {moment_text(log, 0)} to {moment_text(log, log.times[-1])}."
        )
    return log.only(kept, OUTSIDE)


def _stragglers(times: Array) -> int:
    """How many of the last arrivals come long after the rest."""
    most = max(1, int(_STRAGGLERS * len(times)))
    core = times[most:-most]
    gap = (core[-1] - core[0]) / len(core)
    counts = np.arange(most + 1)
    count = int(np.argmax(times[-1] - times[-1 - counts] - counts * gap / _STRAGGLING_PACE))
    return count if times[-1] - times[-1 - count] > max(2 * np.diff(core).max(), _WORTH_SAYING * times[-1]) else 0


def _long_gaps(times: Array) -> Array:
    """As rows of a start and an end."""
    gaps = np.diff(times)
    if len(steps := gaps[gaps > 0]) < _LEAST_ARRIVALS:
        return np.empty((0, 2))
    places = np.flatnonzero(gaps > _LONG_GAP * np.partition(steps, -_RECURRING)[-_RECURRING])
    return np.column_stack([times[places], times[places + 1]])


def _lowered(kept_time: float, whole_time: float) -> str:
    return f"every rate {1 - kept_time / whole_time:.0%} lower"


def _straggling(count: int) -> str:
    return "One straggler comes" if count == 1 else f"{count:,} stragglers come"


def _about_the_ends(log: ArrivalLog, early: int, late: int) -> list[str]:
    times = log.times
    doubts = []
    if early:
        doubts.append(
            f"{_straggling(early)} up to {_length_text(log, times[early])} before the rest, which makes "
            f"{_lowered(times[-1] - times[early], times[-1])}. "
            f"Mend that with --start {moment_text(log, times[early])}."
        )
    if late:
        last = times[-1 - late]
        soon_after = min(last + max(times[-1] * 1e-6, log.dated), times[-late])
        doubts.append(
            f"{_straggling(late)} up to {_length_text(log, times[-1] - last)} after the rest, which makes "
            f"{_lowered(last, times[-1])}. Mend that with --end {moment_text(log, soon_after)}."
        )
    return doubts


def _about_the_sides(log: ArrivalLog, core: slice) -> list[str]:
    times = log.times[core]
    doubts = []
    is_demand = log.classes[core] < len(log.demand)
    span = times[-1] - times[0]
    for side, own in ("demand", times[is_demand]), ("supply", times[~is_demand]):
        if len(own) >= _LEAST_ARRIVALS and span - np.ptp(own) > max(
            _LONG_GAP * np.diff(own).max(), _WORTH_SAYING * span
        ):
            doubts.append(
                f"The {side} covers only a part of the time, which makes its rates {1 - np.ptp(own) / span:.0%} lower. "
                f"Keep that part with --start {moment_text(log, own[0])} --end {moment_text(log, own[-1])}."
            )
    return doubts


def _about_ties(log: ArrivalLog) -> list[str]:
    tied = log.tied
    mixed = ((np.diff(log.times) == 0) & (np.diff(log.classes) != 0)).any()
    if len(log) < _LEAST_ARRIVALS or len(tied) < _MANY_TIES * len(log) or not mixed:
        return []
    return [
        f"{len(tied) / len(log):.0%} of the arrivals are tied in time with another. A replay orders ties at random "
        "from its seed, so read its interval, or give finer times."
    ]


def _about_names(log: ArrivalLog) -> list[str]:
    for side in log.demand, log.supply:
        seen: dict[str, str] = {}
        for name in side:
            other = seen.setdefault(" ".join(unicodedata.normalize("NFKC", name).casefold().split()), name)
            if other != name:
                return [f"{other!r} and {name!r} count as two classes. If they are one, spell them alike."]
    return []


def _with_doubts(log: ArrivalLog) -> ArrivalLog:
    of_the_file = (*log.reading_doubts, *_about_names(log))
    if len(log) < _LEAST_ARRIVALS or not log.times[-1]:
        return replace(log, doubts=of_the_file)
    times = log.times
    early = _stragglers(times[-1] - times[::-1])
    late = _stragglers(times)
    core = slice(early, len(log) - late)
    doubts = _about_the_ends(log, early, late)
    gaps = _long_gaps(times[core])
    empty = float(np.diff(gaps).sum())
    if log.options.get("skip_gaps"):
        log = replace(log, gaps=gaps)
    elif empty > _WORTH_SAYING * np.ptp(times[core]):
        begin, finish = gaps[np.diff(gaps).argmax()]
        others = f", or in {len(gaps) - 1} more" * (len(gaps) > 1)
        doubts.append(
            f"Nobody arrives in a gap of {_length_text(log, finish - begin)} from {moment_text(log, begin)}"
            f"{others}, which makes {_lowered(times[-1] - empty, times[-1])}. "
            "If nothing was recorded then, give --skip-gaps (skip_gaps=True)."
        )
    return replace(log, doubts=(*of_the_file, *doubts, *_about_the_sides(log, core), *_about_ties(log)))


def left_out(log: ArrivalLog) -> str:
    """The arrivals that the user did not ask to lose."""
    counts = [f"{count:,} arrivals {why}" for why, count in log.skipped.items() if why != OUTSIDE]
    return f"left out {', '.join(counts)}" * bool(counts)


def reviewed(log: ArrivalLog, start: TimeLike, end: TimeLike, label: str) -> ArrivalLog:
    """The log from `start` and before `end`, with a warning for all that is in doubt."""
    log = _with_doubts(log if start is None and end is None else _within(log, start, end))
    if left_out(log):
        warn(f"{label}: {left_out(log)}.")
    for doubt in log.doubts:
        warn(f"{label}: {doubt}")
    return log


def known_to(log: ArrivalLog, market: Market) -> ArrivalLog:
    """Without the few arrivals of classes that the market lacks."""
    unknown = log.positions_in(market) < 0
    counts = np.bincount(log.classes, minlength=len(unknown)) * unknown
    if not counts.any():
        return log
    names = log.demand + log.supply
    if counts.sum() > MOST_UNKNOWN * len(log):
        worst = int(counts.argmax())
        side, known = ("demand", market.demand) if worst < len(log.demand) else ("supply", market.supply)
        kind, known = (f"{side} class", known) if market.supply else ("class", market.classes)
        raise ModelError(
            f"{log.name} has the {kind} {names[worst]!r}, which {market.name} lacks. Such classes have "
            f"{counts.sum() / len(log):.0%} of the arrivals, and up to {MOST_UNKNOWN:.0%} can be left out. "
            f"{suggest(names[worst], known)}"
        )
    commonest = dict.fromkeys(names[i] for i in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)])
    why = f"of classes that {market.name} lacks, {braces(commonest, 3)}"
    warn(f"{log.name}: left out {counts.sum():,} arrivals {why}.")
    return log.only(~unknown[log.classes], why)
