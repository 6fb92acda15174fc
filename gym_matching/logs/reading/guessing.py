"""A guess at which column is which, to show a user who has not said. Nothing is ever read by it."""

import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from gym_matching.logs.reading.dates import written_dates
from gym_matching.logs.reading.opening import Table, tidy_columns
from gym_matching.logs.reading.values import without_na

CLOCK_ALONE = r"(?i)^\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[ap]\.?m\.?)?$"
_ROWS = 500
_MOST_SHOWN = 30
_DEMAND = "^d$|demand|rider|customer|passenger|patient|order|request|buyer|call|user|job|client|guest|applicant"
_SUPPLY = "^s$|supply|driver|car|taxi|donor|agent|courier|seller|server|vehicle|organ|worker|host|offer"
_TIME = "time|date|stamp|^ts?$|_at$|when|arriv"
_CLASS = "class|zone|station|type|group|categor|area|region|borough|location|origin|dest|skill|kind|^from$|^to$"
_ENDS = "start|pick|begin|origin|from|depart|^pu", "end|drop|stop|dest|^to|return|finish|^do"


class _Seen(NamedTuple):
    name: str
    values: list[str]  # The distinct ones among the first rows.
    kind: str  # "date", "clock", "number" or "text".
    rows: int


def _seen(column: pl.Series) -> _Seen:
    text = without_na(column.head(_ROWS).cast(pl.String)).drop_nulls()
    kind = "text"
    if text.str.contains(CLOCK_ALONE).all():
        kind = "clock"
    elif text.str.contains(r"^[+-]?[\d.,]+(?:e[+-]?\d+)?$").all() and not text.str.contains(r"\..*\.").any():
        kind = "number"
    else:
        try:
            written_dates(text)
            kind = "date"
        except ValueError:
            pass
    return _Seen(column.name, text.unique(maintain_order=True).to_list(), kind, len(text))


def _has(pattern: str, text: str) -> bool:
    return bool(re.search(pattern, text, re.IGNORECASE))


def sides_in_order(words: Sequence[str]) -> list[str]:
    """With the word that sounds more like demand first."""
    return sorted(words, key=lambda word: _has(_SUPPLY, word) - _has(_DEMAND, word))


def _times(columns: list[_Seen]) -> list[str]:
    """A date with no hour takes the next column that has an hour alone."""
    clocks = [each.name for each in columns if each.kind == "clock"]
    found = []
    for column in (each for each in columns if each.kind == "date"):
        needs_clock = clocks and not any(_has(r"[1-9]\d?:\d\d|:(?!00)\d\d", value) for value in column.values)
        found.append(f"{column.name}+{clocks.pop(0)}" if needs_clock else column.name)
    return found or [each.name for each in columns if each.kind == "number" and _has(_TIME, each.name)]


def _class_for(time: str, end: str, candidates: list[_Seen]) -> _Seen | None:
    words = set(re.findall("[a-z]+", time.lower()))

    def fitness(column: _Seen) -> tuple[bool, bool, bool]:
        shares_a_word = bool(words & set(re.findall("[a-z]+", column.name.lower())))
        return shares_a_word or _has(end, column.name), _has(_CLASS, column.name), column.kind == "text"

    return max(candidates, key=fitness, default=None)


def _pair(*names: str) -> str:
    return ",".join(f'"{name}"' if "," in name else name for name in names)


def _flags(columns: list[_Seen], side: str | None) -> list[str]:
    times = _times(columns)
    others = [each for each in columns if not any(each.name in time.split("+") for time in times)]
    classes = [
        each
        for each in others
        if _has(_CLASS, each.name) or (each.kind == "text" and len(each.values) <= each.rows / 2)
    ]
    pairs = [each for each in others if each.kind == "text" and len({value.lower() for value in each.values}) == 2]
    sided = [
        each
        for each in pairs
        if _has("side|role|party", each.name) or any(_has(_DEMAND, value) for value in each.values)
    ]
    flags = []
    if times and side is None and (sided or len(times) == 1) and pairs:
        sides = (sided or pairs)[0]
        named = _class_for(
            "",
            "^$",
            [each for each in classes if each is not sides]
            or [each for each in others if each.kind == "text" and each is not sides],
        )
        for role, header in ("time", times[0]), ("side", sides.name), ("class", named.name if named else ""):
            flags += ["--column", f"{role}={header}"]
        return [
            *flags,
            "--sides",
            _pair(*sides_in_order(list({value.lower(): value for value in sides.values}.values()))),
        ]
    if side is None and len(times) == 1 and (named := _class_for("", "^$", classes)):
        return ["--column", f"time={times[0]}", "--column", f"class={named.name}", "--column", "side="]
    sides_named = [side] if side else ["demand", "supply"]
    for name, time, end in zip(sides_named, times, _ENDS, strict=False) if len(times) >= len(sides_named) else ():
        named = _class_for(time, end, classes)
        classes = [each for each in classes if each is not named]
        flags += [f"--{name}", _pair(time, *[named.name] if named else [])]
    return flags


def guess(tables: Sequence[Table], paths: Sequence[str]) -> str:
    """The columns with a value of each, and the command that would probably read these tables."""
    lines = []
    flags = []
    for table, side in zip(tables, [None] if len(tables) == 1 else ["demand", "supply"], strict=True):
        found = tidy_columns(table, range(len(table.headers))).values() if table.headers else ()
        columns = [each for each in map(_seen, found) if each.values]
        lines += [f"  {each.name!r}: {each.values[0][:40]!r}" for each in columns[:_MOST_SHOWN]]
        flags.append(_flags(columns, side))
    if all(flags):
        words = ["gym-matching", "fit", *paths, "--out", "market.toml", *(word for each in flags for word in each)]
        advice = f"This would probably work, and read_log has the same arguments:\n  {shlex.join(words)}"
    else:
        advice = (
            "Name them with --column time=HEADER, side=HEADER and class=HEADER (columns=). For a row with both sides, "
            "or a file for each, give --demand TIME,CLASS and --supply TIME,CLASS (demand=, supply=)."
        )
    return "\n".join(["Its columns, with a value of each:", *lines, advice] if lines else [advice])
