"""Finding columns by their headers. Case, spaces and hyphens do not matter."""

import re
from collections.abc import Iterable, Sequence

from gym_matching.files.typed import clean

HEAD_ROWS = 100
"""A title may stand above the header, but no more than this."""


def key_of(header: object) -> str:
    return re.sub(r"[\s_-]+", "_", clean(str(header).replace("\ufeff", "")).strip("\"'").casefold())


def header_rank(cells: Sequence[object], wanted: Iterable[str]) -> tuple[int, int]:
    """The header is the first row that holds the most of the wanted names, and then the most cells."""
    keys = [key for key in map(key_of, cells) if key]
    return len(set(keys) & set(map(key_of, wanted))), len(keys)


def place_of(name: str, headers: Sequence[str]) -> int | None:
    places = [place for place, header in enumerate(headers) if key_of(header) == key_of(name)]
    if len(places) > 1:
        raise ValueError(f"It has two columns named {name!r}. Rename or remove one.")
    return places[0] if places else None
