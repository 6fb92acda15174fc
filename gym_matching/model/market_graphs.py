"""The arguments of a `Market` with no sides, from a networkx graph or an incidence matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gym_matching.errors import ModelError
from gym_matching.model.checks import MAX_EDGE_SIZE, any_edges

_FIGURES = "rate", "cost", "patience", "loss", "shape"
Edges = dict[tuple[str, ...], Any]


def is_graph(edges: object) -> bool:
    return hasattr(edges, "nodes") and hasattr(edges, "graph")


def _unique(edges: list[tuple[str, ...]], rewards: Any, names: tuple[str, ...]) -> Edges:
    """A mapping would drop a repeated edge without a word."""
    return dict(zip(any_edges(edges, names), rewards, strict=True))


def market_arguments(graph: Any, classes: Mapping[Any, Any] | None) -> tuple[Edges, dict[str, Any]]:
    """`classes` stands in for the nodes' own attributes. A loop is two of one class."""
    if graph.is_directed():
        raise ModelError("The graph is directed, and a match is not. Give graph.to_undirected(), or list its cycles.")
    if classes is None:
        classes = {node: {key: data[key] for key in _FIGURES if key in data} for node, data in graph.nodes(data=True)}
    described = {str(node): figures for node, figures in classes.items()}
    if len(described) < len(classes):
        raise ModelError("Two nodes have the same name as text. Rename one.")
    listed = list(graph.edges(data="reward", default=0.0))
    pairs: list[tuple[str, ...]] = [(str(one), str(other)) for one, other, _ in listed]
    return _unique(pairs, [reward for *_, reward in listed], tuple(described)), described


def incidence_arguments(matrix: Any, classes: Any, rewards: Any) -> tuple[Edges, dict[str, Any]]:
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
    return _unique(edges, rewards, names), dict(classes)
