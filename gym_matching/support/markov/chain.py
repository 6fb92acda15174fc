"""The recurrent classes, stationary distribution and relative values of a finite Markov chain."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra

from gym_matching.support import Array
from gym_matching.support.markov.linear import LinearSystem


def transition_matrix(following: Array, chances: Array) -> sparse.csr_array:
    """The sparse matrix of a chain, from each state's successors and their probabilities, both as (states, events)."""
    count, events = following.shape
    # Older SciPy's graph routines take 32-bit indices alone.
    columns = following.ravel().astype(np.int32)
    starts = np.arange(count + 1, dtype=np.int32) * events
    entries = chances.flatten(), columns, starts
    matrix = sparse.csr_array(entries, shape=(count, count))
    matrix.sum_duplicates()
    return matrix


def recurrent_classes(matrix: sparse.csr_array, start: int | None = None) -> list[Array]:
    """The closed classes or, given `start`, those that can be reached from it, nearest first."""
    count, labels = connected_components(matrix, connection="strong")
    sources = np.repeat(labels, np.diff(matrix.indptr))
    closed = np.ones(count, dtype=bool)
    closed[sources[sources != labels[matrix.indices]]] = False
    reached = labels if start is None else labels[breadth_first_order(matrix, start, return_predecessors=False)]
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(reached[closed[reached]].tolist())]


def width_around(matrix: sparse.csr_array, state: int) -> int:
    """The largest number of states at one distance from `state`, which measures how wide the state space is."""
    distances = dijkstra(matrix, indices=state, unweighted=True)
    return int(np.bincount(distances[np.isfinite(distances)].astype(int)).max())


class TransientStates:
    """The states outside the closed classes. In the order of their components, their system is nearly triangular."""

    def __init__(self, matrix: sparse.csr_array, members: Array) -> None:
        self._states = np.delete(np.arange(matrix.shape[0]), members)
        if len(self._states):
            _, labels = connected_components(matrix[self._states][:, self._states], connection="strong")
            self._states = self._states[np.argsort(labels, kind="stable")]
            self._rows = matrix[self._states]
            self._system = LinearSystem(self._rows[:, self._states], np.bincount(labels).max(), ordered=True)

    def fill_in(self, values: Array, costs: Array) -> None:
        """Solve values = costs + matrix·values on the transient states, in place.

        On entry, `values` must be zero on those states and hold the known values on the closed classes.
        """
        if len(self._states):
            values[self._states] = self._system.solve(costs[self._states] + self._rows @ values)


class RecurrentChain:
    """An irreducible chain, solved through its excursions from one often visited state, the anchor."""

    def __init__(self, matrix: sparse.csr_array, anchor: int) -> None:
        start = np.zeros(matrix.shape[0])
        start[anchor] = 1
        self._system = LinearSystem(matrix @ sparse.diags_array(1 - start), width_around(matrix, anchor))
        visits = np.maximum(self._system.solve(start, transposed=True), 0)
        self.stationary: Array = visits / visits.sum()

    def relative_values(self, costs: Array) -> Array:
        """The solution of Poisson's equation that is zero at the anchor."""
        return self._system.solve(costs - self.stationary @ costs)
