"""Finding columns by their headers. Case, spaces and hyphens do not matter."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gym_matching.files.typed import clean

HEAD_ROWS = 100
"""A title may stand above the header, but no more than this."""


def key_of(header: object) -> str:
    return re.sub(r"[\s_-]+", "_", clean(str(header).replace("\ufeff", "")).strip("\"'").casefold())


class Rank(NamedTuple):
    """Of a row, as the header. That is the first row with the most of the wanted names, or else the first widest."""

    names: int
    earliness: int
    width: int


def header_rank(number: int, cells: Sequence[object], wanted: Iterable[str]) -> Rank:
    keys = list(map(key_of, cells))
    names = len(set(keys) & set(map(key_of, wanted)))
    return Rank(names, -number * bool(names), max((place + 1 for place, key in enumerate(keys) if key), default=0))


def place_of(name: str, headers: Sequence[str]) -> int | None:
    places = [place for place, header in enumerate(headers) if key_of(header) == key_of(name)]
    if len(places) > 1:
        raise ValueError(f"It has two columns named {name!r}. Rename or remove one.")
    return places[0] if places else None
