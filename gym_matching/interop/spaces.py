"""Observations of any space: taking rows, stacking and comparing them, and seeing whether they keep to their space."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces

Observation: TypeAlias = Any
"""An array or a number, or a dict or a tuple of observations. A batch has the same form, with one more first axis."""

_ROUNDING = 1e-5  # A wrapper may compute in float32 what its bounds hold in float64.


def row_of(batch: Observation, row: int | slice) -> Observation:
    if isinstance(batch, Mapping):
        return {key: row_of(part, row) for key, part in batch.items()}
    return tuple(row_of(part, row) for part in batch) if isinstance(batch, tuple) else batch[row]


def stacked(rows: Sequence[Observation]) -> Observation:
    if isinstance(rows[0], Mapping):
        return {key: stacked([row[key] for row in rows]) for key in rows[0]}
    return tuple(map(stacked, zip(*rows, strict=True))) if isinstance(rows[0], tuple) else np.array(rows)


def alike(one: Observation, other: Observation, tolerance: float = 1e-6) -> bool:
    if isinstance(one, Mapping) or isinstance(other, Mapping):
        same_keys = isinstance(one, Mapping) and isinstance(other, Mapping) and one.keys() == other.keys()
        return same_keys and all(alike(one[key], other[key], tolerance) for key in one)
    if isinstance(one, tuple):
        return isinstance(other, tuple) and len(one) == len(other) and all(map(alike, one, other))
    return np.shape(one) == np.shape(other) and np.allclose(one, other, tolerance, tolerance)


def excursion(space: spaces.Space, batch: Observation, place: str = "observation") -> str:
    """How some row of `batch` leaves the bounds of `space`, or nothing if none does."""
    if isinstance(space, spaces.Dict) and isinstance(batch, Mapping):
        found = (excursion(space[key], batch[key], f"{place}[{key!r}]") for key in space if key in batch)
        return next(filter(None, found), "")
    if isinstance(space, spaces.Tuple) and isinstance(batch, tuple):
        found = (excursion(own, part, f"{place}[{k}]") for k, (own, part) in enumerate(zip(space, batch, strict=False)))
        return next(filter(None, found), "")
    if isinstance(space, spaces.Box):
        low = space.low.astype(float)
        high = space.high.astype(float)
    elif isinstance(space, spaces.Discrete):
        low = np.array(space.start, float)
        high = np.array(space.start + space.n - 1, float)
    elif isinstance(space, spaces.MultiDiscrete):
        low = space.start.astype(float)
        high = (space.start + space.nvec - 1).astype(float)
    else:
        return ""
    if np.shape(batch)[1:] != low.shape:
        return f"{place} has the shape {np.shape(batch)[1:]}, and its space {low.shape}"
    inside = (batch >= low - _ROUNDING * (1 + abs(low))) & (batch <= high + _ROUNDING * (1 + abs(high)))
    if inside.all():
        return ""
    row, *entry = np.argwhere(~inside)[0].tolist()
    bounds = f"{low[tuple(entry)]:g} to {high[tuple(entry)]:g}"
    return f"{place}{entry or ''} was {batch[row][tuple(entry)]:g}, outside its space of {bounds}"
