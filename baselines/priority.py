"""Static priority over the edges."""

from collections.abc import Iterable, Sequence
from numbers import Integral

import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.lookup import ModelLike
from gym_matching.model.graph import Graph, edge_text
from gym_matching.model.transition import remove_match
from gym_matching.policy.compiled import CompiledPolicy, Rule, StateRule, View
from gym_matching.policy.edge_lists import SETTLED, EdgeLists, candidates, edge_lists, finish_with, is_feasible
from gym_matching.support import Array
from gym_matching.support.jit import helper


@helper
def _match(x: Array, chosen: Array, parameters: tuple[Array, Array]) -> int:
    ends, order = parameters
    count = 0
    for edge in order:
        d = ends[edge, 0]
        s = ends[edge, 1]
        while x[d] > 0 and x[s] > 0 and count < len(chosen):
            remove_match(x, d, s)
            chosen[count] = edge
            count += 1
    return count


@helper
def _match_first(x: Array, chosen: Array, lists: EdgeLists) -> int:
    """In a market: match the first feasible edge."""
    first, end = candidates(lists, lists.newest[SETTLED])
    while first < end and not is_feasible(x, lists.entries[np.uint64(first)]):
        first += 1
    return finish_with(x, chosen, lists, first if first < end else -1)


def _model_rule(graph: Graph, order: Array) -> StateRule:
    return StateRule(graph, _match, (graph.ends, order))


def _market_rule(graph: Graph, order: Array) -> StateRule:
    lists = edge_lists(graph, order)
    return StateRule(graph, _match_first, lists, view=View(newest=lists.newest))


_RULE_OF_KIND = {"model": _model_rule, "market": _market_rule}


def _default_order(graph: Graph) -> Array:
    """Edges with an end of degree one, then those that share no end with them, then the rest."""
    degrees = np.bincount(graph.ends[graph.needs == 1])
    pendant = (degrees[graph.ends] == 1).any(axis=1)
    touches_pendant = np.isin(graph.ends, graph.ends[pendant]).any(axis=1)
    ranks = np.select([pendant, ~touches_pendant], [0, 1], default=2)
    return np.argsort(ranks, kind="stable")


def _is_spelling(key: object) -> bool:
    """Whether this has a type with which an edge can be named."""
    if isinstance(key, tuple):
        return all(isinstance(name, str) for name in key)
    return isinstance(key, str | Integral) and not isinstance(key, bool)


def _edge_numbers(graph: Graph, order: Iterable[object]) -> Array:
    """The number of each edge, in whichever way the user named it."""
    known: dict[object, int] = {}
    for number, edge in enumerate(graph.edges):
        for spelling in edge, number, "-".join(edge), edge_text(edge):
            known[spelling] = number
    keys = [tuple(edge) if isinstance(edge, list) else edge for edge in order]
    for key in keys:
        if not _is_spelling(key) or key not in known:
            raise PolicyError(
                f"order must list edges such as {graph.edges[0]}, or their numbers from 0 to {len(graph.edges) - 1}, "
                f"and {key!r} is none of them."
            )
    return np.array([known[key] for key in keys], dtype=np.int64)


class Priority(CompiledPolicy):
    """Static priority: go through the edges in a fixed order, and match each as often as is feasible.

    Args:
        model: A `Model` or a `Market`, a scenario's name, a model file or an environment.
        order: The edges, highest priority first: as (demand, supply) pairs, as text such as "d1-s2", or by
            their numbers from 0. An edge that is left out is never used. The default is the edges with an
            end of degree one, then those that share no end with them, then the rest. On NN that puts the
            paper's vertical edges first.

    Attributes:
        order: The edges in the order that is used, each as a tuple of class names.

    Raises:
        PolicyError: If `order` names something that is not an edge.

    Example:
        >>> from gym_matching.baselines import Priority
        >>> Priority("N").order
        (('d1', 's1'), ('d2', 's2'), ('d1', 's2'))
    """

    name = "priority"

    def __init__(self, model: ModelLike, order: Sequence[tuple[str, ...] | str | int] | None = None) -> None:
        super().__init__(model)
        graph = self.model.graph
        if order is None:
            self._order = _default_order(graph)
        elif isinstance(order, list | tuple | range) or (isinstance(order, np.ndarray) and order.ndim):
            self._order = _edge_numbers(graph, order)
        else:
            self._order = _edge_numbers(graph, [order])
        self.order = tuple(graph.edges[number] for number in self._order)

    def rule(self) -> Rule:
        return _RULE_OF_KIND[self.model.kind](self.model.graph, self._order)
