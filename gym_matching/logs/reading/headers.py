"""Finding the header row, and columns by their headers. Case, spaces and hyphens do not matter."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gym_matching.files.parsing import clean

HEAD_ROWS = 100
"""How many rows are searched for the header, since a title may stand above it."""


def header_key(header: object) -> str:
    """The form in which headers are compared."""
    text = clean(str(header).replace("\ufeff", "")).strip("\"'").casefold()
    return re.sub(r"[\s_-]+", "_", text)


class HeaderRank(NamedTuple):
    """How much a row looks like the header: the first row with the most wanted names wins, or else the widest."""

    wanted_names: int
    earliness: int
    width: int


def header_rank(row_number: int, cells: Sequence[object], wanted: Iterable[str]) -> HeaderRank:
    keys = [header_key(cell) for cell in cells]
    wanted_names = len(set(keys) & {header_key(name) for name in wanted})
    earliness = -row_number if wanted_names else 0
    width = max((index + 1 for index, key in enumerate(keys) if key), default=0)
    return HeaderRank(wanted_names, earliness, width)


def find_column(name: str, headers: Sequence[str]) -> int | None:
    """The index of the column with this header, if there is one."""
    indices = [index for index, header in enumerate(headers) if header_key(header) == header_key(name)]
    if len(indices) > 1:
        raise ValueError(f"It has two columns named {name!r}. Rename or remove one.")
    return indices[0] if indices else None
