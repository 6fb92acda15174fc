"""The types of what users pass as a log, as edges and as coordinates."""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypeGuard

from gym_matching.model.log import ArrivalLog


class DataFrame(Protocol):
    """A data frame of pandas or of Polars, which may be lazy."""

    @property
    def columns(self) -> Collection[object]: ...

    def __getitem__(self, key: Any, /) -> Any: ...


FilePath: TypeAlias = str | os.PathLike[str]

TableSource: TypeAlias = FilePath | DataFrame | Mapping[str, Collection[object]]
"""A file's path, a data frame, or a mapping from headers to columns."""

LogSource: TypeAlias = TableSource | Sequence[TableSource]
"""One table, or a list of two: the demand's and the supply's."""

LogLike: TypeAlias = ArrivalLog | LogSource
"""What `read_log` returns, or what it takes."""

EdgeRewards: TypeAlias = Mapping[tuple[str, str], float] | Mapping[tuple[str, ...], float]

EdgeSource: TypeAlias = TableSource | EdgeRewards | Sequence[Sequence[str | float]]
"""A table of edges, a mapping from edges to rewards, or a list of edges."""

CoordinateSource: TypeAlias = TableSource | Mapping[str, tuple[float, float]]
"""A table of coordinates, or a mapping from each class to its x and y."""


def is_path(source: object) -> TypeGuard[FilePath]:
    return isinstance(source, str | os.PathLike)


def is_edge_rewards(source: object) -> TypeGuard[Mapping[tuple[str, ...], float]]:
    return isinstance(source, Mapping) and all(isinstance(key, tuple) for key in source)
