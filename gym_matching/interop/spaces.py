"""Observations and actions of any Gymnasium space: indexing, stacking and comparing them, and checking their bounds."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces

from gym_matching.support import Array

Element: TypeAlias = Array | np.generic | int | Mapping[str, "Element"] | tuple["Element", ...]
"""An element of a space: one observation or one action."""

Batch: TypeAlias = Array | Mapping[str, "Batch"] | tuple["Batch", ...]
"""Many elements of a space. It has the structure of one, and each of its arrays has one more first axis."""

_BOUNDS_TOLERANCE = 1e-5  # A wrapper may compute in float32 what its bounds hold in float64.


def row_of(batch: Batch, row: int | slice) -> Batch:
    if isinstance(batch, Mapping):
        return {key: row_of(part, row) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(row_of(part, row) for part in batch)
    return batch[row]


def stacked(rows: Sequence[Any]) -> Batch:
    """The batch of these elements, which all have the structure of the first."""
    first = rows[0]
    if isinstance(first, Mapping):
        return {key: stacked([row[key] for row in rows]) for key in first}
    if isinstance(first, tuple):
        return tuple(stacked(parts) for parts in zip(*rows, strict=True))
    return np.array(rows)


def all_close(one: Element, other: Element, tolerance: float = 1e-6) -> bool:
    """Whether two elements, or two batches, have the same structure and nearly the same values."""
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(all_close(one[key], other[key], tolerance) for key in one)
    if isinstance(one, Mapping) or isinstance(other, Mapping):
        return False
    if isinstance(one, tuple):
        return isinstance(other, tuple) and len(one) == len(other) and all(map(all_close, one, other))
    values = np.asarray(other)
    return np.shape(one) == values.shape and np.allclose(one, values, tolerance, tolerance)


def _bounds(space: spaces.Space) -> tuple[Array, Array] | None:
    if isinstance(space, spaces.Box):
        return space.low.astype(float), space.high.astype(float)
    if isinstance(space, spaces.Discrete):
        return np.array(space.start, float), np.array(space.start + space.n - 1, float)
    if isinstance(space, spaces.MultiDiscrete):
        return space.start.astype(float), (space.start + space.nvec - 1).astype(float)
    return None


def bounds_violation(space: spaces.Space, batch: Batch, label: str = "observation") -> str:
    """A description of the first value of `batch` that lies outside `space`, or "" if there is none."""
    if isinstance(space, spaces.Dict) and isinstance(batch, Mapping):
        for key in space:
            if key in batch and (violation := bounds_violation(space[key], batch[key], f"{label}[{key!r}]")):
                return violation
        return ""
    if isinstance(space, spaces.Tuple) and isinstance(batch, tuple):
        for index, (subspace, part) in enumerate(zip(space, batch, strict=False)):
            if violation := bounds_violation(subspace, part, f"{label}[{index}]"):
                return violation
        return ""

    bounds = _bounds(space)
    if bounds is None:
        return ""
    low, high = bounds
    values = np.asarray(batch)
    if values.shape[1:] != low.shape:
        return f"{label} has the shape {values.shape[1:]}, and its space {low.shape}"
    above_low = values >= low - _BOUNDS_TOLERANCE * (1 + abs(low))
    below_high = values <= high + _BOUNDS_TOLERANCE * (1 + abs(high))
    inside = above_low & below_high
    if inside.all():
        return ""
    row, *entry = np.argwhere(~inside)[0].tolist()
    at = tuple(entry)
    return f"{label}{entry or ''} was {values[row][at]:g}, outside its space of {low[at]:g} to {high[at]:g}"
