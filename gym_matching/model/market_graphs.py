"""The arguments of a `Market` with no sides, from a networkx graph or an incidence matrix."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gym_matching.errors import ModelError
from gym_matching.model.checks import MAX_EDGE_SIZE, any_edges
from gym_matching.model.market_classes import FIELDS, ClassTable
from gym_matching.support import Array

if TYPE_CHECKING:
    import networkx
    from scipy.sparse import sparray, spmatrix

EdgeRewards: TypeAlias = dict[tuple[str, ...], float]


def is_graph(edges: object) -> bool:
    """Whether this is a networkx graph, told without importing networkx."""
    return hasattr(edges, "nodes") and hasattr(edges, "graph")


def _edge_rewards(edges: list[tuple[str, ...]], rewards: Iterable[float], names: tuple[str, ...]) -> EdgeRewards:
    """Each edge with its reward. The edges are checked first, because a dict would silently drop a repeated one."""
    return dict(zip(any_edges(edges, names), rewards, strict=True))


def market_arguments(graph: networkx.Graph, classes: ClassTable | None) -> tuple[EdgeRewards, ClassTable]:
    """The edges and the classes. `classes`, if given, replaces the nodes' attributes. A loop matches two of a class."""
    if graph.is_directed():
        raise ModelError("The graph is directed, and a match is not. Give graph.to_undirected(), or list its cycles.")
    if classes is None:
        classes = {node: {key: data[key] for key in FIELDS if key in data} for node, data in graph.nodes(data=True)}
    described = {str(node): parameters for node, parameters in classes.items()}
    if len(described) < len(classes):
        raise ModelError("Two nodes have the same name as text. Rename one.")
    listed = list(graph.edges(data="reward", default=0.0))
    pairs: list[tuple[str, ...]] = [(str(one), str(other)) for one, other, _ in listed]
    return _edge_rewards(pairs, [reward for *_, reward in listed], tuple(described)), described


def incidence_arguments(
    matrix: ArrayLike | sparray | spmatrix,
    classes: ClassTable | Iterable[float | Sequence[float]],
    rewards: Sequence[float] | Array | None,
) -> tuple[EdgeRewards, ClassTable]:
    """The edges and the classes, from the arguments of `Market.from_incidence`."""
    counts = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)
    if not isinstance(classes, Mapping):
        classes = {str(number): {"rate": rate} for number, rate in enumerate(classes)}
    whole = counts.dtype.kind in "biuf" and np.isin(counts, range(MAX_EDGE_SIZE + 1)).all()
    if counts.ndim != 2 or len(counts) != len(classes) or not whole:
        raise ModelError(
            f"The incidence matrix must have a row for each of the {len(classes)} classes and a column for each edge, "
            f"with counts from 0 to {MAX_EDGE_SIZE}. This one has the shape {counts.shape}."
        )
    rewards = np.zeros(counts.shape[1]) if rewards is None else rewards
    if np.shape(rewards) != counts.shape[1:]:
        raise ModelError(f"Give one reward for each of the {counts.shape[1]} edges, not {rewards!r}.")
    names = tuple(classes)
    edges = [tuple(names[i] for i in np.repeat(np.arange(len(names)), column)) for column in counts.T.astype(int)]
    return _edge_rewards(edges, rewards, names), dict(classes)
