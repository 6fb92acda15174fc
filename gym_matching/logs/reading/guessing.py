"""Which column is which, where the headers and the values leave no doubt. No log is ever read by such a guess."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import polars as pl

from gym_matching.logs.reading.dates import split_dates

TIME_OF_DAY = r"(?i)^\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[ap]\.?m\.?)?$"
_LIKE_A_NUMBER = r"^[+-]?[\d.,]+(?:e[+-]?\d+)?$"
_NOT_MIDNIGHT = r"[1-9]\d?:\d\d|:(?!00)\d\d"
_SAMPLE_ROWS = 2_000

# Each of these must match a whole word of a header or a value.
_DEMAND_WORDS = (
    "d|demand|(?:rider|customer|passenger|patient|recipient|order|request|buy|buyer|call|caller|job|guest)s?"
)
_SUPPLY_WORDS = "s|supply|(?:driver|car|taxi|donor|agent|courier|sell|seller|server|vehicle|organ|worker|host|offer)s?"
_TIME_WORDS = "time|timestamp|ts|t"
_PLACE_WORDS = "zone|station|area|region|borough|district|location|place|city|dock|origin|destination|from|to"
_CLASS_WORDS = f"class|type|group|category|skill|kind|{_PLACE_WORDS}"
_COORDINATE_WORDS = "lat|latitude|lng|lon|long|longitude|x|y"
_START_WORDS = "start|started|pickup|pu|begin|origin|from|depart|departure|checkout"
_END_WORDS = "end|ended|dropoff|do|stop|destination|to|return|finish"
_SPLIT_WORDS = r"(pick|drop|check)[\s_-]+(up|off|out)|(start|stop|end)(time|date)"

_Kind: TypeAlias = Literal["date", "clock", "number", "text"]


class ColumnSample(NamedTuple):
    name: str
    values: list[str]  # The distinct ones, among rows from all over the table.
    kind: _Kind
    rows: int


class Guess(NamedTuple):
    """Arguments of `read_log`, and what they take each row to be."""

    meaning: str
    columns: dict[str, str] | None = None
    sides: tuple[str, ...] | None = None
    demand: tuple[str, ...] | None = None
    supply: tuple[str, ...] | None = None


def sample_of(column: pl.Series) -> ColumnSample:
    given = column.drop_nulls()
    spread = given.sample(_SAMPLE_ROWS, seed=0) if len(given) > _SAMPLE_ROWS else given
    text = (spread.dt.to_string() if spread.dtype == pl.Duration else spread).cast(pl.String)
    return ColumnSample(column.name, text.unique(maintain_order=True).to_list(), _kind(text), len(text))


def guess_for(tables: Sequence[Sequence[ColumnSample]]) -> Guess | None:
    """For one table, or for the demand's and the supply's. None unless only one reading is natural."""
    if len(tables) == 1:
        return _guess_of_arrivals(tables[0]) or _guess_of_trips(tables[0])
    demand, supply = map(_headers_of_side, tables)
    if demand is None or supply is None:
        return None
    return Guess("the first table is the demand and the second the supply", demand=demand, supply=supply)


def demand_word_first(words: Sequence[str]) -> list[str]:
    """The words for the sides, with the one that sounds more like demand first."""
    return sorted(words, key=lambda word: int(_mentions(_SUPPLY_WORDS, word)) - int(_mentions(_DEMAND_WORDS, word)))


def _words(text: str) -> list[str]:
    """As "pu", "location" and "id" for PULocationID, and "pickup" for "pick up"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", text).lower()
    spaced = re.sub(_SPLIT_WORDS, lambda match: match[1] + match[2] if match[1] else f"{match[3]} {match[4]}", spaced)
    return re.findall(r"[^\W_]+", spaced)


def _mentions(pattern: str, text: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in _words(text))


def _kind(text: pl.Series) -> _Kind:
    if text.str.contains(TIME_OF_DAY).all():
        return "clock"
    has_two_points = text.str.contains(r"\..*\.").any()  # As 13.03.2024 has.
    if text.str.contains(_LIKE_A_NUMBER).all() and not has_two_points:
        return "number"
    try:
        split_dates(text, doubts=[])
    except ValueError:
        return "text"
    return "date"


def _time_headers(columns: Sequence[ColumnSample]) -> list[str]:
    """Every way to name a time. A column of dates alone goes with the times of day of its own end of a trip, or all."""
    clocks = [each.name for each in columns if each.kind == "clock"]
    dates = [each for each in columns if each.kind == "date"]
    if not dates and not clocks:
        return [each.name for each in columns if each.kind == "number" and _is_only_a_time(each.name)]
    headers = []
    for date in dates:
        if not clocks or any(re.search(_NOT_MIDNIGHT, value) for value in date.values):
            headers.append(date.name)
            continue
        end = next((words for words in (_START_WORDS, _END_WORDS) if _mentions(words, date.name)), None)
        headers += [f"{date.name}+{clock}" for clock in clocks if end is None or _mentions(end, clock)]
    return headers


def _is_only_a_time(header: str) -> bool:
    """Unlike "wait time" or "talk time", which are lengths of time."""
    others = f"{_TIME_WORDS}|{_START_WORDS}|{_END_WORDS}|arrival|event|unix|epoch"
    return _mentions(_TIME_WORDS, header) and all(re.fullmatch(others, word) for word in _words(header))


def _guess_of_arrivals(columns: Sequence[ColumnSample]) -> Guess | None:
    """One time, one column whose two values are words for demand and for supply, and at most one of classes."""
    times = _time_headers(columns)
    side_columns = [each for each in columns if _side_words(each)]
    if len(times) != 1 or len(side_columns) != 1:
        return None
    (side,) = side_columns
    class_header = _class_header([each for each in columns if each is not side])
    if class_header is None:
        return None
    headers = {"time": times[0], "side": side.name, "class": class_header}
    return Guess("each row is one arrival", columns=headers, sides=_side_words(side))


def _side_words(column: ColumnSample) -> tuple[str, ...]:
    words = demand_word_first(list({value.lower(): value for value in column.values}.values()))
    if len(words) != 2:
        return ()
    is_demand = [_mentions(_DEMAND_WORDS, word) for word in words]
    is_supply = [_mentions(_SUPPLY_WORDS, word) for word in words]
    return tuple(words) if is_demand == [True, False] and is_supply == [False, True] else ()


def _class_header(columns: Sequence[ColumnSample]) -> str | None:
    """The one header that sounds like a class, "" if no column could hold classes, and None if that is not clear."""
    repeating = [each for each in columns if each.kind in ("text", "number") and 1 < len(each.values) <= each.rows / 2]
    named = [each for each in columns if each.kind in ("text", "number") and _mentions(_CLASS_WORDS, each.name)]
    if len(named) == 1:
        return named[0].name
    return None if named or repeating else ""


def _headers_of_side(columns: Sequence[ColumnSample]) -> tuple[str, ...] | None:
    times = _time_headers(columns)
    class_header = _class_header(columns)
    if len(times) != 1 or class_header is None:
        return None
    return (times[0], class_header) if class_header else (times[0],)


def _guess_of_trips(columns: Sequence[ColumnSample]) -> Guess | None:
    """One time and a place for the start, and the same for the end. Of several places, the first in words is taken."""
    times = _time_headers(columns)
    starts = [header for header in times if _mentions(_START_WORDS, header)]
    ends = [header for header in times if _mentions(_END_WORDS, header)]
    if len(times) != 2 or len(starts) != 1 or len(ends) != 1 or starts == ends or any(map(_side_words, columns)):
        return None
    places = [
        each
        for each in columns
        if each.kind in ("text", "number")
        and _mentions(_PLACE_WORDS, each.name)
        and not _mentions(_COORDINATE_WORDS, each.name)
    ]
    for origin in sorted(places, key=lambda each: each.kind != "text"):
        for destination in places:
            if _are_ends_of_a_trip(origin.name, destination.name):
                return Guess(
                    "each row is a trip, whose start is demand and whose end frees a vehicle",
                    demand=(starts[0], origin.name),
                    supply=(ends[0], destination.name),
                )
    return None


def _are_ends_of_a_trip(origin: str, destination: str) -> bool:
    """Whether the headers differ only in a word for the start and a word for the end."""
    of_origin = [word for word in _words(origin) if not re.fullmatch(_START_WORDS, word)]
    of_destination = [word for word in _words(destination) if not re.fullmatch(_END_WORDS, word)]
    return _mentions(_START_WORDS, origin) and _mentions(_END_WORDS, destination) and of_origin == of_destination
