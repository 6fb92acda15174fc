"""The classes, stationary law and relative values of a finite Markov chain."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra

from gym_matching.support import Array
from gym_matching.support.markov.linear import LinearSystem


def transition_matrix(following: Array, chances: Array) -> Any:
    """From the successors and their chances, both as (states, events)."""
    count, pairs = following.shape
    # Older SciPy's graph routines take 32-bit indices alone.
    columns, starts = following.ravel().astype(np.int32), np.arange(count + 1, dtype=np.int32) * pairs
    entries = chances.flatten(), columns, starts
    matrix = sparse.csr_array(entries, shape=(count, count))
    matrix.sum_duplicates()
    return matrix


def recurrent_classes(matrix: Any, start: int | None = None) -> list[Array]:
    """The closed classes or, given `start`, those that can be reached from it, nearest first."""
    count, labels = connected_components(matrix, connection="strong")
    sources = np.repeat(labels, np.diff(matrix.indptr))
    closed = np.ones(count, dtype=bool)
    closed[sources[sources != labels[matrix.indices]]] = False
    reached = labels if start is None else labels[breadth_first_order(matrix, start, return_predecessors=False)]
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(reached[closed[reached]].tolist())]


def transient_values(matrix: Any, costs: Array) -> Array:
    """Solve v = costs + matrix·v on transient states. In the order of their components, it is nearly triangular."""
    labels = connected_components(matrix, connection="strong")[1]
    order, values = np.argsort(labels, kind="stable"), np.empty(len(labels))
    values[order] = LinearSystem(matrix[order][:, order], np.bincount(labels).max(), ordered=True).solve(costs[order])
    return values


class RecurrentChain:
    """An irreducible chain, solved through its excursions from one often visited state, the anchor."""

    def __init__(self, matrix: Any, anchor: int) -> None:
        start = np.zeros(matrix.shape[0])
        start[anchor] = 1
        distances = dijkstra(matrix, indices=anchor, unweighted=True).astype(int)
        self._system = LinearSystem(matrix @ sparse.diags_array(1 - start), np.bincount(distances).max())
        visits = np.maximum(self._system.solve(start, transposed=True), 0)
        self.stationary: Array = visits / visits.sum()

    def relative_values(self, costs: Array) -> Array:
        """The solution of Poisson's equation that is zero at the anchor."""
        return self._system.solve(costs - self.stationary @ costs)
