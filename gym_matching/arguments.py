"""Checks of the plain arguments that public functions take."""

from collections.abc import Collection
from numbers import Integral
from typing import Any

from gym_matching.errors import suggest


def whole_number(value: Any, name: str, least: int = 0) -> int:
    """`value` as an int. Floats such as 5e6 pass when they are whole."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least:,}, not {value!r}.")
    return int(value)


def one_of(value: str, name: str, choices: Collection[str]) -> str:
    if value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. {suggest(value, choices)}")
    return value
