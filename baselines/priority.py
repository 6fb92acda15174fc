"""Static priority over the edges."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.lookup import ModelLike
from gym_matching.model import Market
from gym_matching.model.graph import edge_text
from gym_matching.policy.compiled import CompiledPolicy, Rule, StateRule, View
from gym_matching.policy.edge_lists import SETTLED, EdgeLists, candidates, edge_lists, finish_with, is_feasible
from gym_matching.support import Array
from gym_matching.support.jit import helper


@helper
def _match(x: Array, chosen: Array, parameters: tuple[Array, Array]) -> int:
    (ends, order) = parameters
    count = 0
    for edge in order:
        d = ends[edge, 0]
        s = ends[edge, 1]
        while x[d] > 0 and x[s] > 0 and count < len(chosen):
            x[d] -= 1
            x[s] -= 1
            chosen[count] = edge
            count = count + 1
    return count


@helper
def _match_first(x: Array, chosen: Array, lists: EdgeLists) -> int:
    first, end = candidates(lists, lists.newest[SETTLED])
    while first < end and not is_feasible(x, lists.entries[np.uint64(first)]):
        first += 1
    return finish_with(x, chosen, lists, first if first < end else -1)


class Priority(CompiledPolicy):
    """Take the edges in a fixed order, each as often as it fits.

    Args:
        order: The edges, first served first: as (demand, supply) pairs, as text such as "d1-s2", or by
            their numbers from 0. An edge that is left out is never used. The default is the edges with an
            end of degree one, then those that share no end with them, then the rest. On NN that puts the
            paper's vertical edges first.
    """

    name = "priority"

    def __init__(self, model: ModelLike, order: Sequence[tuple[str, str] | str | int] | None = None) -> None:
        super().__init__(model)
        ends = self.model.ends
        if order is None:
            pendant = (np.bincount(ends[self.model.graph.needs == 1])[ends] == 1).any(axis=1)
            touching = np.isin(ends, ends[pendant]).any(axis=1)
            self._order = np.argsort(np.where(pendant, 0, 1 + touching), kind="stable")
        else:
            self._order = self._numbers(order if isinstance(order, list | tuple | range | np.ndarray) else [order])
        self.order = tuple(self.model.edges[number] for number in self._order)

    def _numbers(self, order: Any) -> Array:
        edges = self.model.edges
        known: dict[Any, int] = {
            key: number for number, edge in enumerate(edges) for key in (edge, number, "-".join(edge), edge_text(edge))
        }
        keys = [tuple(edge) if isinstance(edge, list) else edge for edge in order]
        for key in keys:
            if isinstance(key, bool) or not isinstance(key, tuple | str | Integral) or key not in known:
                raise PolicyError(
                    f"order must list edges such as {edges[0]}, or their numbers from 0 to {len(edges) - 1}, "
                    f"and {key!r} is none."
                )
        return np.array([known[key] for key in keys], dtype=np.int64)

    def rule(self) -> Rule:
        if isinstance(self.model, Market):
            lists = edge_lists(self.model.graph, self._order)
            return StateRule(self.model.graph, _match_first, lists, view=View(newest=lists.newest))
        return StateRule(self.model.graph, _match, (self.model.graph.ends, self._order))
