"""The options of `read_log`, and the checks of their form."""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from gym_matching.arguments import one_of

ROLES = "time", "side", "class", "patience", "wait", "outcome"
"""What a column can hold. These are also the default headers."""
MISSING_WORDS = frozenset({"-", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>"})
"""The usual words for a missing value, in any case."""
MISSING_IN_R = "NA"
"""One more such word, which counts only in capitals."""
NOT_MISSING = "!"
"""In the option `missing`, this sign before a word says that the word is a class."""

_CONDITION = re.compile(r"(?P<header>.*?[^!<>=\s])\s*(?P<sign>!=|==?)(?P<value>.*)", re.DOTALL)


class Condition(NamedTuple):
    """One condition of the option `where`."""

    header: str
    equal: bool
    value: str

    @classmethod
    def parse(cls, text: object) -> "Condition":
        match = _CONDITION.fullmatch(text.strip()) if isinstance(text, str) else None
        if match is None:
            raise ValueError(
                f"Write each condition of --where (where=) as COLUMN=VALUE or COLUMN!=VALUE, not {text!r}."
            )
        return cls(match["header"], match["sign"] != "!=", match["value"].strip().strip("\"'"))

    def __str__(self) -> str:
        return f"{self.header}{'=' if self.equal else '!='}{self.value}"


class ReadOptions(NamedTuple):
    """The arguments of `read_log`, checked. A fitted market stores those that are not None, in this order."""

    demand: tuple[str, ...] | None
    supply: tuple[str, ...] | None
    day_first: bool | None
    time_unit: str | None
    encoding: str | None
    columns: dict[str, str] | None
    sides: tuple[str, ...] | None
    lost: tuple[str, ...] | None
    date_format: str | None
    wait_unit: str | None
    sheet: str | None
    skip_gaps: bool | None
    missing: tuple[str, ...] | None
    where: tuple[str, ...] | None

    @property
    def own_missing_words(self) -> list[str]:
        return [word for word in self.missing or () if not word.startswith(NOT_MISSING)]

    @property
    def words_for_classes(self) -> list[str]:
        """The usual words for a missing value that are classes in this log."""
        return [word.removeprefix(NOT_MISSING) for word in self.missing or () if word.startswith(NOT_MISSING)]

    @property
    def conditions(self) -> list[Condition]:
        return [Condition.parse(text) for text in self.where or ()]


def is_missing_word(word: str) -> bool:
    return word.lower() in MISSING_WORDS or word == MISSING_IN_R


def checked_names(given: object, argument: str, most: int, example: str) -> tuple[str, ...] | None:
    """Up to `most` names, from a sequence or from comma-separated text in which a name with a comma is quoted."""
    if given is None:
        return None
    names = next(csv.reader([given], skipinitialspace=True), []) if isinstance(given, str) else given
    if (
        not isinstance(names, Sequence)
        or not 1 <= len(names) <= most
        or not all(isinstance(name, str | None) for name in names)
    ):
        raise ValueError(f"{argument} must be as in {example}, not {given!r}.")
    return tuple(name.strip() for name in names if name and name.strip())


def checked_columns(columns: object) -> dict[str, str]:
    """Headers by role. An empty header says that there is no such column."""
    if not isinstance(columns, Mapping) or not all(isinstance(header, str | None) for header in columns.values()):
        raise ValueError(f"columns must map roles to headers, as in {{'time': 'Requested at'}}, not {columns!r}.")
    return {one_of(role, "role of a column", ROLES): header or "" for role, header in columns.items()}


def checked_missing(missing: object) -> tuple[str, ...] | None:
    """Words, from comma-separated text, from a number or a date, or from a list of any of these."""
    if isinstance(missing, Mapping):
        raise ValueError(f"missing must be a list of words for all columns, as in ['never', -1], not {missing!r}.")
    if isinstance(missing, str):
        missing = next(csv.reader([missing], skipinitialspace=True), [])
    words = [_as_word(each) for each in _listed(missing)]
    return tuple(dict.fromkeys(word for word in words if word)) or None


def checked_where(where: object) -> tuple[str, ...] | None:
    """Conditions as text, from one, from a list, or from a mapping of headers to a value or a list of values."""
    if not isinstance(where, Mapping):
        return tuple(str(Condition.parse(text)) for text in _listed(where) if text != "") or None
    texts = []
    for header, values in where.items():
        listed = [None] if values is None else _listed(values)
        if not listed:
            raise ValueError(f"where gives no value for the column {header!r}, so it selects no row. Give one.")
        texts += [f"{header}={_as_word(value)}" for value in listed]
    return checked_where(texts)


def _listed(given: object) -> list[object]:
    if given is None:
        return []
    if isinstance(given, set | frozenset):
        return sorted(given, key=str)
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _as_word(value: object) -> str:
    return "" if value is None else str(value).strip()
