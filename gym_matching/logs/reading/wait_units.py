"""Warning about waits in plain numbers whose header names another unit than the one in which they are read."""

import re
from dataclasses import replace

from gym_matching.model.log import SECONDS, ArrivalLog
from gym_matching.support import warn

DEFAULT_UNIT = "hour"
"""The unit of a market that is fitted to a log with dates, unless the user gives another."""

# These name a unit only at the end of a header: "min wait" may be a minimum, and "s_wait" the supply's.
_ABBREVIATIONS = {
    "millisecond": ("ms", "msec", "milli"),
    "second": ("s", "sec"),
    "minute": ("m", "min", "mn"),
    "hour": ("h", "hr"),
    "day": ("d",),
    "week": ("wk",),
    "month": ("mo", "mth"),
    "year": ("yr",),
}
_LAST_WORDS = {word: unit for unit, short in _ABBREVIATIONS.items() for word in (unit, *short)}
_PLURALS = {f"{word}s": unit for word, unit in _LAST_WORDS.items() if len(word) > 1}
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_JOINED_PREFIX = re.compile(r"^(?:wait(?:ing|ed)?|queued?|patience)?(?:time)?(?=..)")  # As in "waitmins".
_READ_IN = "but its numbers are read in"


def unit_named_by(header: str) -> str | None:
    """The key in `SECONDS` for the unit that a header names, as "Queue Mins" and "wait_s" do."""
    words = [_JOINED_PREFIX.sub("", word.lower()) for word in _WORD.findall(header)]
    if words and words[-1] in _LAST_WORDS:
        return _LAST_WORDS[words[-1]]
    return next((_PLURALS[word] for word in reversed(words) if word in _PLURALS), None)


def mixed_unit_doubts(headers: tuple[str, ...]) -> list[str]:
    """About columns of waits that name different units, which no one `wait_unit` can serve."""
    by_unit = {unit: header for header in headers if (unit := unit_named_by(header))}
    if len(by_unit) < 2:
        return []
    columns = " and ".join(map(repr, by_unit.values()))
    return [f"The columns {columns} name different units, and are read in one. Convert them to the same unit."]


def before_unit_is_known(log: ArrivalLog) -> ArrivalLog:
    """The log with a doubt about waits that the default unit would misread. The market may yet have their unit."""
    if not log.timed:
        return log
    return replace(log, doubts=(*log.doubts, *_doubts(log, DEFAULT_UNIT, "the market's unit")))


def checked_against_unit(log: ArrivalLog, unit: str | None) -> ArrivalLog:
    """The log with the doubts about its waits that hold for a market in this unit. Warns about each new one."""
    name = (unit or "").strip().casefold().removesuffix("s")
    found = _doubts(log, name, f"{name}s") if name in SECONDS else []
    doubts = (*(doubt for doubt in log.doubts if _READ_IN not in doubt), *found)
    for doubt in found:
        if doubt not in log.doubts:
            warn(f"{log.name}: {doubt}")
    return log if doubts == log.doubts else replace(log, doubts=doubts)


def _doubts(log: ArrivalLog, unit: str, unit_text: str) -> list[str]:
    doubts = []
    for header in log.unitless_waits:
        named = unit_named_by(header)
        if named not in (None, unit):
            doubts.append(
                f"The column {header!r} seems to be in {named}s, {_READ_IN} {unit_text}. "
                f"Give --wait-unit {named} (wait_unit=)."
            )
    return doubts
