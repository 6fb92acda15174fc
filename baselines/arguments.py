"""Checks of the baselines' parameters."""

import sys
from numbers import Real

import numpy as np

from gym_matching.arguments import whole_number
from gym_matching.errors import PolicyError
from gym_matching.policy.base import Seed

LARGEST_FACTOR = 1e100
"""The limit of a parameter that multiplies costs and queues, and the reciprocal of one that divides them. Within it,
no product overflows."""


def check_number(value: object, name: str, least: float = 0, most: float = sys.float_info.max) -> None:
    """Raise unless `value` is a number in this range."""
    if isinstance(value, Real) and not value < least and value <= most:
        return
    if most < sys.float_info.max:
        allowed = f"a finite number from {least:g} to {most:g}"
    elif least:
        allowed = f"a finite number above zero, at least {least:g}"
    else:
        allowed = "a finite number, zero or more"
    raise PolicyError(f"{name} must be {allowed}, not {value!r}.")


def checked_count(value: object, name: str) -> int:
    """`value` as a whole number, zero or more."""
    try:
        return whole_number(value, name)
    except ValueError as error:
        raise PolicyError(str(error)) from None


def generator_for(seed: Seed) -> np.random.Generator:
    """The source of a policy's random choices. A seed may be a whole float, as it is when typed as 1e6."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        return np.random.default_rng(checked_count(seed, "seed"))
