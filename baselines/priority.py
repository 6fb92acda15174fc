"""Static priority over the edges."""

from collections.abc import Sequence

import numpy as np

from gym_matching._jit import jit
from gym_matching._support import Array
from gym_matching.errors import PolicyError
from gym_matching.files.lookup import ModelLike

from ._compiled import CompiledPolicy, open_slot


@jit
def _run(states: Array, demand: Array, supply: Array, edges: Array, ends: Array, order: Array) -> None:
    for slot in range(len(edges)):
        x, count = open_slot(states, demand, supply, slot), 0
        for edge in order:
            d, s = ends[edge, 0], ends[edge, 1]
            while min(x[d], x[s]) > 0 and count < edges.shape[1]:
                x[d] -= 1
                x[s] -= 1
                edges[slot, count] = edge
                count += 1


class Priority(CompiledPolicy):
    """Take the edges in a fixed order, each as often as it fits.

    Args:
        order: (demand, supply) pairs, first served first. An edge that is left out is never used.
            The default is the edges with an end of degree one, then those that share no end with
            them, then the rest. On NN that puts the paper's vertical edges first.
    """

    name = "priority"

    def __init__(self, model: ModelLike, order: Sequence[tuple[str, str]] | None = None) -> None:
        super().__init__(model)
        ends = self.model.ends
        if order is None:
            pendant = (np.bincount(ends.ravel())[ends] == 1).any(axis=1)
            touching = np.isin(ends, ends[pendant]).any(axis=1)
            self._order = np.argsort(np.where(pendant, 0, 1 + touching), kind="stable")
        else:
            numbers = {edge: number for number, edge in enumerate(self.model.edges)}
            for edge in order if isinstance(order, list | tuple) else [order]:
                if not isinstance(edge, list | tuple) or tuple(edge) not in numbers:
                    raise PolicyError(f"order must list edges such as {self.model.edges[0]}, and {edge!r} is none.")
            self._order = np.array([numbers[demand, supply] for demand, supply in order], dtype=np.int64)
        self.order = tuple(self.model.edges[number] for number in self._order)

    def _run(self, states: Array, demand: Array, supply: Array, edges: Array) -> None:
        _run(states, demand, supply, edges, self.model.ends, self._order)
