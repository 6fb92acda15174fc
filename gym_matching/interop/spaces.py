"""Observations and actions of any Gymnasium space: indexing, stacking and comparing them, and checking their bounds."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces

from gym_matching.support import Array

Element: TypeAlias = Array | np.generic | int | str | Mapping[str, "Element"] | tuple["Element", ...] | None
"""An element of a space: one observation or one action. A graph without edges holds None in their place."""

Batch: TypeAlias = Array | Mapping[str, "Batch"] | tuple["Batch", ...]
"""Many elements of a space. It has the structure of one, and each of its arrays has one more first axis."""

_BOUNDS_TOLERANCE = 1e-5  # A wrapper may compute in float32 what its bounds hold in float64.
_SPACES_OF_FIXED_SHAPE = (
    spaces.Box,
    spaces.Discrete,
    spaces.MultiDiscrete,
    spaces.MultiBinary,
    spaces.Dict,
    spaces.Tuple,
)


class _Unstacked(tuple[Any, ...]):
    """A batch of elements that vary in shape, such as graphs or texts. As in Gymnasium, it is a tuple of them."""


def _varies_in_shape(space: spaces.Space | None) -> bool:
    return space is not None and not isinstance(space, _SPACES_OF_FIXED_SHAPE)


def _subspace(space: spaces.Space | None, key: str | int) -> spaces.Space | None:
    """The space of one part. A wrapper may declare a space that its observations do not follow, so it may be None."""
    if isinstance(space, spaces.Dict) and isinstance(key, str):
        return space.spaces.get(key)
    if isinstance(space, spaces.Tuple) and isinstance(key, int) and key < len(space):
        return space[key]
    return None


def _tuple_like(original: tuple[object, ...], parts: list[Batch]) -> Batch:
    """A named tuple keeps its class."""
    make = getattr(original, "_make", tuple)
    return make(parts)


def row_of(batch: Batch, row: int | slice, space: spaces.Space | None = None) -> Batch:
    """One element of a batch, or a slice of it. A batch from a vector environment needs the `space` of an element."""
    if isinstance(batch, Mapping):
        return {key: row_of(part, row, _subspace(space, key)) for key, part in batch.items()}
    if not isinstance(batch, tuple):
        return batch[row]
    if isinstance(batch, _Unstacked) or _varies_in_shape(space):
        return _Unstacked(batch[row]) if isinstance(row, slice) else batch[row]
    return _tuple_like(batch, [row_of(part, row, _subspace(space, index)) for index, part in enumerate(batch)])


def stacked(rows: Sequence[Any], space: spaces.Space | None = None) -> Batch:
    """The batch of these elements of `space`, laid out as a vector environment would."""
    first = rows[0]
    if _varies_in_shape(space) or first is None or isinstance(first, str | spaces.GraphInstance):
        return _Unstacked(rows)
    if isinstance(first, Mapping):
        return {key: stacked([row[key] for row in rows], _subspace(space, key)) for key in first}
    try:
        if isinstance(first, tuple):
            columns = enumerate(zip(*rows, strict=True))
            return _tuple_like(first, [stacked(column, _subspace(space, index)) for index, column in columns])
        return np.array(rows)
    except ValueError:  # They vary in shape, although their space does not say so.
        return _Unstacked(rows)


def all_close(one: Element, other: Element, tolerance: float = 1e-6) -> bool:
    """Whether two elements, or two batches, have the same structure and nearly the same values."""
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(all_close(one[key], other[key], tolerance) for key in one)
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(all_close(a, b, tolerance) for a, b in zip(one, other, strict=True))
    if isinstance(one, Mapping | tuple) or isinstance(other, Mapping | tuple):
        return False
    first = np.asarray(one)
    second = np.asarray(other)
    if first.dtype.kind not in "biuf" or second.dtype.kind not in "biuf":
        return np.array_equal(first, second)
    return first.shape == second.shape and np.allclose(first, second, tolerance, tolerance)


def _bounds(space: spaces.Space) -> tuple[Array, Array] | None:
    if isinstance(space, spaces.Box):
        return space.low.astype(float), space.high.astype(float)
    if isinstance(space, spaces.Discrete):
        return np.array(space.start, float), np.array(space.start + space.n - 1, float)
    if isinstance(space, spaces.MultiDiscrete):
        return space.start.astype(float), (space.start + space.nvec - 1).astype(float)
    return None


def _inner_batches(space: spaces.Space, elements: _Unstacked) -> Iterator[tuple[spaces.Space, Batch, str]]:
    """The batches inside elements that vary in shape, each with its space and what to add to its label."""
    if isinstance(space, spaces.Graph):
        for name, subspace in ("nodes", space.node_space), ("edges", space.edge_space):
            parts = [part for graph in elements if (part := getattr(graph, name, None)) is not None and len(part)]
            if parts and subspace is not None:
                yield subspace, np.concatenate(parts), f".{name}"
    elif isinstance(space, spaces.Sequence) and space.stack:
        for sequence in elements:
            yield space.feature_space, sequence, "'s item"
    elif isinstance(space, spaces.Sequence):
        if items := [item for sequence in elements for item in sequence]:
            yield space.feature_space, stacked(items, space.feature_space), "'s item"
    elif isinstance(space, spaces.OneOf):
        for number, choice in enumerate(space.spaces):
            if values := [value for chosen, value in elements if chosen == number]:
                yield choice, stacked(values, choice), "[1]"


def bounds_violation(space: spaces.Space, batch: Batch, label: str = "observation") -> str:
    """A description of the first value of `batch` that lies outside `space`, or "" if there is none."""
    if isinstance(batch, _Unstacked):
        for subspace, part, suffix in _inner_batches(space, batch):
            if violation := bounds_violation(subspace, part, label + suffix):
                return violation
        return ""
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
    if isinstance(batch, Mapping | tuple):
        return f"{label} is a {type(batch).__name__}, and its space a {type(space).__name__}"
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
