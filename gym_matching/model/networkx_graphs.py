"""Conversion between models and networkx graphs."""

from typing import Any

from gym_matching.errors import ModelError
from gym_matching.model.checks import check_size


def model_to_graph(model: Any) -> Any:
    """Nodes are the class names or, if a name is on both sides, ("demand", name) and ("supply", name)."""
    import networkx

    split = len(model.demand)
    shared = set(model.demand) & set(model.supply)
    nodes = [("demand" if i < split else "supply", name) if shared else name for i, name in enumerate(model.classes)]
    graph = networkx.Graph(name=model.name, max_matches=model.max_matches)
    for i, node in enumerate(nodes):
        graph.add_node(node, bipartite=int(i >= split), cost=float(model.costs[i]))
        if shared:
            graph.nodes[node]["name"] = model.classes[i]
        if model.independent:
            graph.nodes[node]["rate"] = float(model.rates[i])
    for order, (demand, supply) in enumerate(model.ends):
        graph.add_edge(nodes[demand], nodes[supply], order=order)
    if not model.independent:
        law = model.dynamics
        graph.graph["arrivals"] = {
            (model.classes[d], model.classes[s]): float(p)
            for d, s, p in zip(law.demand, law.supply, law.probabilities, strict=True)
        }
    return graph


def graph_to_arguments(graph: Any) -> dict[str, Any]:
    """The arguments of `Model`. Edges go by their `order` attribute, then in the graph's order."""
    if not hasattr(graph, "nodes") or not hasattr(graph, "graph"):
        raise ModelError(f"Expected a networkx graph, not {type(graph).__name__}.")
    check_size(graph.number_of_nodes(), graph.number_of_edges())
    joint = graph.graph.get("arrivals")
    costs: tuple[dict[str, Any], ...] = {}, {}
    rates: tuple[dict[str, Any], ...] = {}, {}
    places = {}
    for node, data in graph.nodes(data=True):
        if data.get("bipartite") not in (0, 1):
            raise ModelError(f"The node {node!r} needs the attribute 'bipartite': 0 for demand, 1 for supply.")
        for key in ("cost",) if joint else ("cost", "rate"):
            if key not in data:
                raise ModelError(f"The node {node!r} has no {key!r} attribute. Add one.")
        side = int(data["bipartite"])
        name = str(data.get("name", node))
        if name in costs[side]:
            raise ModelError(f"The class name {name!r} is repeated on one side. Rename one of the nodes.")
        places[node] = (side, name)
        costs[side][name] = data["cost"]
        if "rate" in data:
            rates[side][name] = data["rate"]
    edges = []
    for one, other, _ in sorted(graph.edges(data="order", default=float("inf")), key=lambda edge: edge[2]):
        if places[one][0] == places[other][0]:
            raise ModelError(f"The edge {one}-{other} joins two classes of one side. Remove it.")
        edges.append([name for _, name in sorted((places[one], places[other]))])
    return {
        "edges": edges,
        "demand_costs": costs[0],
        "supply_costs": costs[1],
        "demand_rates": rates[0] or None,
        "supply_rates": rates[1] or None,
        "arrivals": joint,
        "max_matches": graph.graph.get("max_matches", 4),
        "name": graph.graph.get("name") or "model",
    }
