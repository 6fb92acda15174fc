"""`Model`: a matching graph with its costs and its arrival law."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gym_matching._support import Array
from gym_matching.errors import ModelError
from gym_matching.model import checks
from gym_matching.model.actions.numbering import Actions, EdgeActions, FlatActions
from gym_matching.model.dynamics import Arrivals
from gym_matching.model.networkx_graphs import graph_to_arguments, model_to_graph
from gym_matching.model.stability.cuts import DemandSet, check_ncond, smallest_cuts


class Model:
    """A dynamic bipartite matching model. It is immutable, and stabilisable (NCond holds).

    In each slot one demand and one supply item arrive. The controller sees X = Q + A, pays c·X and
    removes a matching U ≤ X. Every vector lists the demand classes first, then the supply classes.

    Args:
        edges: The (demand, supply) pairs that may be matched. Their order fixes the order of actions.
        demand_costs, supply_costs: The cost per waiting item and slot. These fix the order of classes.
        demand_rates, supply_rates: Independent arrival rates, normalised on each side.
        arrivals: A joint law over (demand, supply) pairs, in place of the two rates.
        max_matches: The most matches in one slot, n̄ᵤ in (8).
        name: A label for tables. It plays no part in equality.

    Attributes:
        demand, supply, classes: Class names. One name may appear on both sides.
        ends: (edges, 2) positions of each edge's classes in a state vector.
        costs, rates: c and α, by class.
        joint: (demand, supply) arrival probabilities.
    """

    name: str
    demand: tuple[str, ...]
    supply: tuple[str, ...]
    classes: tuple[str, ...]
    edges: tuple[tuple[str, str], ...]
    ends: Array
    costs: Array
    rates: Array
    joint: Array
    independent: bool
    max_matches: int

    def __init__(
        self,
        edges: Iterable[Sequence[str]],
        demand_costs: Mapping[str, float],
        supply_costs: Mapping[str, float],
        demand_rates: Mapping[str, float] | None = None,
        supply_rates: Mapping[str, float] | None = None,
        *,
        arrivals: Mapping[tuple[str, str], float] | None = None,
        max_matches: int = 4,
        name: str = "model",
    ) -> None:
        demand, supply = checks.Side("demand", demand_costs), checks.Side("supply", supply_costs)
        if not isinstance(edges, Iterable):
            raise ModelError(f"edges must be a list of (demand, supply) pairs, not {edges!r}.")
        listed, classes = list(edges), demand.names + supply.names
        checks.check_size(len(classes), len(listed))
        ends = checks.edge_ends(listed, demand, supply)
        if arrivals is None:
            marginals = demand.rates(demand_rates), supply.rates(supply_rates)
            joint = np.outer(*marginals)
        elif demand_rates is None and supply_rates is None:
            joint = checks.joint_law(arrivals, demand, supply)
            marginals = joint.sum(axis=1), joint.sum(axis=0)
        else:
            raise ModelError("Give either arrivals, or demand_rates and supply_rates, but not both.")
        self.__setstate__(
            {
                "name": str(name),
                "demand": demand.names,
                "supply": supply.names,
                "classes": classes,
                "edges": tuple((classes[d], classes[s]) for d, s in ends),
                "ends": ends,
                "costs": np.array(demand.costs + supply.costs),
                "rates": np.concatenate(marginals),
                "joint": joint,
                "independent": arrivals is None,
                "max_matches": checks.match_limit(max_matches),
            }
        )
        check_ncond(self)

    @classmethod
    def from_networkx(cls, graph: Any) -> Model:
        """Build a model from nodes with `bipartite` (0 demand, 1 supply), `cost` and `rate` attributes."""
        return cls(**graph_to_arguments(graph))

    def to_networkx(self) -> Any:
        """A `networkx.Graph` from which `from_networkx` gives back an equal model."""
        return model_to_graph(self)

    @property
    def matchings(self) -> Array:
        """U◇ (8) as an (actions, classes) array, in action order."""
        return self._flat_actions.matchings

    def state_text(self, state: Array) -> str:
        """A state for a message: the whole vector when it is short, else the classes that wait."""
        if len(state) <= 16:
            return str(np.asarray(state).tolist())
        return checks.braces(f"{self.classes[i]}: {state[i]}" for i in np.flatnonzero(state))

    def _actions(self, mode: str) -> Actions:
        return self._flat_actions if mode == "flat" else self._edge_actions

    def _same_graph(self, other: Model) -> bool:
        """Whether states and actions mean the same in both models."""
        return self._graph == other._graph

    @property
    def _graph(self) -> tuple[Any, ...]:
        return self.demand, self.supply, self.edges, self.max_matches

    @cached_property
    def _flat_actions(self) -> FlatActions:
        return FlatActions(self)

    @cached_property
    def _edge_actions(self) -> EdgeActions:
        return EdgeActions(self)

    @cached_property
    def _arrivals(self) -> Arrivals:
        return Arrivals(self.joint)

    @cached_property
    def _cuts(self) -> list[DemandSet]:
        return smallest_cuts(self)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Model)
            and self._same_graph(other)
            and np.allclose(self.costs, other.costs, rtol=1e-12, atol=0)
            and np.allclose(self.joint, other.joint, rtol=1e-12, atol=0)
        )

    def __hash__(self) -> int:
        return hash(self._graph)

    def __repr__(self) -> str:
        sizes = f"{len(self.demand)} demand and {len(self.supply)} supply classes, {len(self.edges)} edges"
        return f"<Model {self.name}: {sizes}>"

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A Model is immutable. Build a new one to change {name!r}.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __deepcopy__(self, memo: dict[int, Any]) -> Model:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(state)
