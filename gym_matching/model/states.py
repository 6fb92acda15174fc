"""Checks of the states and phases that a user passes."""

import numpy as np

from gym_matching.model.base import AnyModel
from gym_matching.support import Array

MAX_COUNT = 2**24
"""The largest count that a float32 observation holds exactly."""


def as_states(model: AnyModel, state: object, count: int) -> Array:
    """`count` starting states, from one state or from `count` of them."""
    given = np.asarray(state)
    size = len(model.classes)
    if given.shape not in ((size,), (count, size)) or given.dtype.kind not in "iuf":
        raise ValueError(f"A state is {size} counts, demand classes first, not an array of shape {given.shape}.")
    if not np.all((given >= 0) & (given <= MAX_COUNT) & (given == given.round())):
        raise ValueError(f"A state's counts must be whole numbers from 0 to {MAX_COUNT:,}, not {given.tolist()}.")
    states = np.broadcast_to(given, (count, size)).astype(np.int64, order="C")
    unbalanced = states[~model.dynamics.is_state(states)]
    if len(unbalanced):
        raise ValueError(
            f"The state {model.state_text(unbalanced[0])} is not balanced. Items arrive and leave in pairs, "
            "so give as much demand as supply."
        )
    return states


def as_phases(model: AnyModel, phase: object, count: int) -> Array:
    """`count` starting phases, from one or from `count` of them."""
    if model.period is None:
        raise ValueError(f"The option phase needs a market with a period, and {model.name} has none. Leave it out.")
    return checked_phases(phase, count)


def checked_phases(phase: object, count: int) -> Array:
    """`count` fractions of a period, from one or from `count` of them."""
    given = np.asarray(phase)
    if given.shape not in ((), (count,)) or given.dtype.kind not in "iuf" or not np.all((given >= 0) & (given < 1)):
        raise ValueError(f"A phase is a fraction of the period, from 0 and below 1, not {phase!r}.")
    return np.broadcast_to(given, count).astype(np.float64)
