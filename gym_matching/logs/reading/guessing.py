"""A guess at which column is which, for the error message about a missing column. No log is ever read by the guess."""

import re
import shlex
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import polars as pl

from gym_matching.logs.reading.dates import split_dates
from gym_matching.logs.reading.layout import SIDES
from gym_matching.logs.reading.opening import Table, all_tidy_columns
from gym_matching.logs.reading.values import without_na

TIME_OF_DAY = r"(?i)^\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[ap]\.?m\.?)?$"
_LIKE_A_NUMBER = r"^[+-]?[\d.,]+(?:e[+-]?\d+)?$"
_NOT_MIDNIGHT = r"[1-9]\d?:\d\d|:(?!00)\d\d"
_SAMPLE_ROWS = 500
_MOST_COLUMNS_SHOWN = 30
_MOST_CHARACTERS_SHOWN = 40

# Words that hint at what a value or a header means.
_DEMAND_WORDS = "^d$|demand|rider|customer|passenger|patient|order|request|buyer|call|user|job|client|guest|applicant"
_SUPPLY_WORDS = "^s$|supply|driver|car|taxi|donor|agent|courier|seller|server|vehicle|organ|worker|host|offer"
_SIDE_WORDS = "side|role|party"
_TIME_WORDS = "time|date|stamp|^ts?$|_at$|when|arriv"
_CLASS_WORDS = "class|zone|station|type|group|categor|area|region|borough|location|origin|dest|skill|kind|^from$|^to$"
_TRIP_START_WORDS = "start|pick|begin|origin|from|depart|^pu"
_TRIP_END_WORDS = "end|drop|stop|dest|^to|return|finish|^do"
_NO_WORDS = "^$"

_Kind: TypeAlias = Literal["date", "clock", "number", "text"]


class _ColumnSample(NamedTuple):
    name: str
    values: list[str]  # The distinct ones among the first rows.
    kind: _Kind
    rows: int


def suggest_options(tables: Sequence[Table], paths: Sequence[str]) -> str:
    """A list of the columns with a value of each, and the command that would probably read these tables."""
    sides = [None] if len(tables) == 1 else SIDES
    lines = []
    flags_by_table = []
    for table, side in zip(tables, sides, strict=True):
        columns = [sample for column in all_tidy_columns(table) if (sample := _sample(column)).values]
        for column in columns[:_MOST_COLUMNS_SHOWN]:
            lines.append(f"  {column.name!r}: {column.values[0][:_MOST_CHARACTERS_SHOWN]!r}")
        flags_by_table.append(_guess_flags(columns, side))
    if all(flags_by_table):
        flags = [word for own in flags_by_table for word in own]
        command = shlex.join(["gym-matching", "fit", *paths, "--out", "market.toml", *flags])
        advice = f"This would probably work, and read_log has the same arguments:\n  {command}"
    else:
        advice = (
            "Name them with --column time=HEADER, side=HEADER and class=HEADER (columns=). For a row with both sides, "
            "or a file for each, give --demand TIME,CLASS and --supply TIME,CLASS (demand=, supply=)."
        )
    if not lines:
        return advice
    return "\n".join(["Its columns, with a value of each:", *lines, advice])


def demand_word_first(words: Sequence[str]) -> list[str]:
    """The words for the sides, with the one that sounds more like demand first."""
    return sorted(words, key=lambda word: int(_mentions(_SUPPLY_WORDS, word)) - int(_mentions(_DEMAND_WORDS, word)))


def _mentions(pattern: str, text: str) -> bool:
    return bool(re.search(pattern, text, re.IGNORECASE))


def _sample(column: pl.Series) -> _ColumnSample:
    text = without_na(column.head(_SAMPLE_ROWS).cast(pl.String)).drop_nulls()
    return _ColumnSample(column.name, text.unique(maintain_order=True).to_list(), _kind(text), len(text))


def _kind(text: pl.Series) -> _Kind:
    if text.str.contains(TIME_OF_DAY).all():
        return "clock"
    has_two_points = text.str.contains(r"\..*\.").any()  # As 13.03.2024 has.
    if text.str.contains(_LIKE_A_NUMBER).all() and not has_two_points:
        return "number"
    try:
        split_dates(text)
    except ValueError:
        return "text"
    return "date"


def _guess_flags(columns: list[_ColumnSample], side: str | None) -> list[str]:
    """The flags for one table, or none if there is no good guess. `side` is given if it holds one side alone."""
    times = _time_headers(columns)
    if not times:
        return []
    others = [each for each in columns if not any(each.name in time.split("+") for time in times)]
    classes = [each for each in others if _may_hold_classes(each)]
    if side is not None:
        return _flags_by_side([side], times, classes)

    side_column = _side_column(others, has_one_time=len(times) == 1)
    if side_column is not None:
        candidates = [each for each in classes if each is not side_column]
        if not candidates:
            candidates = [each for each in others if each.kind == "text" and each is not side_column]
        class_column = _best_class_column(candidates)
        class_header = class_column.name if class_column else ""
        side_words = list({value.lower(): value for value in side_column.values}.values())
        return [
            *("--column", f"time={times[0]}"),
            *("--column", f"side={side_column.name}"),
            *("--column", f"class={class_header}"),
            *("--sides", _comma_separated(demand_word_first(side_words))),
        ]
    if len(times) > 1:  # Each row is a trip, whose start is demand and whose end is supply.
        return _flags_by_side(SIDES, times, classes)
    if class_column := _best_class_column(classes):
        return ["--column", f"time={times[0]}", "--column", f"class={class_column.name}", "--column", "side="]
    return []


def _flags_by_side(sides: Sequence[str], times: list[str], classes: list[_ColumnSample]) -> list[str]:
    flags = []
    for side, time, hints in zip(sides, times, (_TRIP_START_WORDS, _TRIP_END_WORDS), strict=False):
        class_column = _best_class_column(classes, time, hints)
        classes = [each for each in classes if each is not class_column]
        headers = [time, class_column.name] if class_column else [time]
        flags += [f"--{side}", _comma_separated(headers)]
    return flags


def _time_headers(columns: list[_ColumnSample]) -> list[str]:
    """A column of dates without times of day is joined to the next column that holds only those."""
    clocks = [each.name for each in columns if each.kind == "clock"]
    dates = [each for each in columns if each.kind == "date"]
    if not dates:
        return [each.name for each in columns if each.kind == "number" and _mentions(_TIME_WORDS, each.name)]
    headers = []
    for column in dates:
        if clocks and not any(_mentions(_NOT_MIDNIGHT, value) for value in column.values):
            headers.append(f"{column.name}+{clocks.pop(0)}")
        else:
            headers.append(column.name)
    return headers


def _side_column(columns: list[_ColumnSample], has_one_time: bool) -> _ColumnSample | None:
    """A column of two words. In a table with several times, which may hold trips, it must also sound like sides."""
    two_valued = [each for each in columns if each.kind == "text" and len({word.lower() for word in each.values}) == 2]
    for column in two_valued:
        if _mentions(_SIDE_WORDS, column.name) or any(_mentions(_DEMAND_WORDS, word) for word in column.values):
            return column
    return two_valued[0] if two_valued and has_one_time else None


def _may_hold_classes(column: _ColumnSample) -> bool:
    has_repeated_words = column.kind == "text" and len(column.values) <= column.rows / 2
    return has_repeated_words or _mentions(_CLASS_WORDS, column.name)


def _best_class_column(
    candidates: list[_ColumnSample], time_header: str = "", hints: str = _NO_WORDS
) -> _ColumnSample | None:
    """Prefer a header that goes with the time's header or the `hints`, then one that sounds like a class, then text."""
    time_words = set(re.findall("[a-z]+", time_header.lower()))

    def rank(column: _ColumnSample) -> tuple[bool, bool, bool]:
        shares_a_word = bool(time_words & set(re.findall("[a-z]+", column.name.lower())))
        goes_with_time = shares_a_word or _mentions(hints, column.name)
        return goes_with_time, _mentions(_CLASS_WORDS, column.name), column.kind == "text"

    return max(candidates, key=rank, default=None)


def _comma_separated(names: Sequence[str]) -> str:
    return ",".join(f'"{name}"' if "," in name else name for name in names)
