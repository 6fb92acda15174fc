"""Checks of the baselines' parameters."""

import math
from numbers import Real

from gym_matching.errors import PolicyError


def check_non_negative(value: object, name: str) -> None:
    """Raise unless `value` is None, which asks for the default, or a finite number that is not negative."""
    if value is not None and (not isinstance(value, Real) or not 0 <= float(value) < math.inf):
        raise PolicyError(f"{name} must be a finite number, zero or more, not {value!r}.")
