"""Checks of the plain arguments that public functions take."""

from collections.abc import Collection
from numbers import Integral

from gym_matching.errors import suggest


def whole_number(value: object, name: str, least: int = 0) -> int:
    """`value` as an int of at least `least`. A float such as 5e6 is accepted if it is whole."""
    number = None
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
    if isinstance(value, float) and value.is_integer():
        number = int(value)
    if number is None or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least:,}, not {value!r}.")
    return number


def one_of(value: str, name: str, choices: Collection[str]) -> str:
    """`value`, if it is one of the choices. Otherwise the error suggests the nearest one."""
    if value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. {suggest(value, choices)}")
    return value
