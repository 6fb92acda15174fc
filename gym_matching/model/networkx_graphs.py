"""Conversion between models and networkx graphs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, TypedDict

from gym_matching.errors import ModelError
from gym_matching.model.base import AnyModel
from gym_matching.model.checks import DEFAULT_MATCHES, check_size
from gym_matching.model.dynamics import PairArrivals

if TYPE_CHECKING:
    import networkx

# The values of a node's `bipartite` attribute.
_DEMAND = 0
_SUPPLY = 1


class ModelArguments(TypedDict):
    """The arguments of `Model`."""

    edges: list[list[str]]
    demand_costs: dict[str, float]
    supply_costs: dict[str, float]
    demand_rates: dict[str, float] | None
    supply_rates: dict[str, float] | None
    arrivals: Mapping[tuple[str, str], float] | None
    max_matches: int
    name: str


class _NodeClass(NamedTuple):
    """The class that a node stands for. Demand sorts before supply."""

    side: int
    name: str


def model_to_graph(model: AnyModel, arrivals: PairArrivals | None) -> networkx.Graph:
    """The graph of a `Model`. `arrivals` is its joint distribution, or None if the two sides are independent."""
    import networkx

    shared = set(model.demand) & set(model.supply)
    nodes = list(zip(model.graph.sides, model.classes, strict=True)) if shared else model.classes
    graph = networkx.Graph(name=model.name, max_matches=model.max_matches)
    for i, node in enumerate(nodes):
        side = _DEMAND if i < len(model.demand) else _SUPPLY
        graph.add_node(node, bipartite=side, cost=float(model.costs[i]))
        if shared:
            graph.nodes[node]["name"] = model.classes[i]
        if arrivals is None:
            graph.nodes[node]["rate"] = float(model.rates[i])
    for order, (demand, supply) in enumerate(model.ends):
        graph.add_edge(nodes[demand], nodes[supply], order=order)
    if arrivals is not None:
        graph.graph["arrivals"] = {
            (model.classes[d], model.classes[s]): float(p)
            for d, s, p in zip(arrivals.demand, arrivals.supply, arrivals.probabilities, strict=True)
        }
    return graph


def _order_of(edge: tuple[object, object, float]) -> float:
    *_, order = edge
    return order


def graph_to_arguments(graph: networkx.Graph) -> ModelArguments:
    """The arguments of `Model`. Edges are sorted by their `order` attribute, and otherwise keep the graph's order."""
    if not hasattr(graph, "nodes") or not hasattr(graph, "graph"):
        raise ModelError(f"Expected a networkx graph, not {type(graph).__name__}.")
    check_size(graph.number_of_nodes(), graph.number_of_edges())
    joint = graph.graph.get("arrivals")
    costs: dict[int, dict[str, float]] = {_DEMAND: {}, _SUPPLY: {}}
    rates: dict[int, dict[str, float]] = {_DEMAND: {}, _SUPPLY: {}}
    required = ("cost",) if joint else ("cost", "rate")
    classes = {}
    for node, data in graph.nodes(data=True):
        if data.get("bipartite") not in (_DEMAND, _SUPPLY):
            raise ModelError(f"The node {node!r} needs the attribute 'bipartite': 0 for demand, 1 for supply.")
        for key in required:
            if key not in data:
                raise ModelError(f"The node {node!r} has no {key!r} attribute. Add one.")
        side = int(data["bipartite"])
        name = str(data.get("name", node))
        if name in costs[side]:
            raise ModelError(f"The class name {name!r} is repeated on one side. Rename one of the nodes.")
        classes[node] = _NodeClass(side, name)
        costs[side][name] = data["cost"]
        if "rate" in data:
            rates[side][name] = data["rate"]
    edges = []
    orders = graph.edges(data="order", default=math.inf)
    for one, other, _ in sorted(orders, key=_order_of):
        if classes[one].side == classes[other].side:
            raise ModelError(f"The edge {one}-{other} joins two classes of one side. Remove it.")
        edges.append([end.name for end in sorted((classes[one], classes[other]))])
    return {
        "edges": edges,
        "demand_costs": costs[_DEMAND],
        "supply_costs": costs[_SUPPLY],
        "demand_rates": rates[_DEMAND] or None,
        "supply_rates": rates[_SUPPLY] or None,
        "arrivals": joint,
        "max_matches": graph.graph.get("max_matches", DEFAULT_MATCHES),
        "name": graph.graph.get("name") or "model",
    }
