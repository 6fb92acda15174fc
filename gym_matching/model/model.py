"""`Model`: a matching graph with its costs and its arrival law."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_matching.errors import ModelError
from gym_matching.model import checks
from gym_matching.model.actions.numbering import Actions, FlatActions, flat_actions, numbered_actions
from gym_matching.model.dynamics import PairArrivals
from gym_matching.model.graph import Graph
from gym_matching.model.networkx_graphs import graph_to_arguments, model_to_graph
from gym_matching.model.stability.conditions import check_ncond
from gym_matching.model.stability.cuts import DemandSet, smallest_cuts
from gym_matching.support import Array


class Model:
    """A dynamic bipartite matching model. It is immutable, and meets NCond.

    In each slot one demand and one supply item arrive. The controller sees X = Q + A, pays c·X and
    removes a matching U ≤ X. Every vector lists the demand classes first, then the supply classes.

    Args:
        edges: The (demand, supply) pairs that may be matched. Their order fixes the order of actions.
        demand_costs, supply_costs: The cost per waiting item and slot. These fix the order of classes.
        demand_rates, supply_rates: Independent arrival rates, normalised on each side. Totals that differ
            get a warning.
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
            given = demand.rates(demand_rates), supply.rates(supply_rates)
            marginals = checks.normalised(given[0]), checks.normalised(given[1])
            checks.warn_about_totals(name, {"demand": demand_rates or {}, "supply": supply_rates or {}})
            joint = np.outer(*marginals)
        elif demand_rates is None and supply_rates is None:
            typed = checks.joint_rates(arrivals, demand, supply)
            joint = checks.normalised(typed)
            given, marginals = ((each.sum(axis=1), each.sum(axis=0)) for each in (typed, joint))
            checks.warn_about_totals(name, {"arrival": arrivals})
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
        check_ncond(self.graph, self.rates, np.concatenate(given), self.cuts)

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
        return self.flat_actions.matchings

    def action_masks(self, observations: ArrayLike) -> Array:
        """Which actions fit one bare observation or each of many, as booleans. Its size tells the action mode."""
        given, classes = np.asarray(observations), len(self.classes)
        fits = given.ndim and given.shape[-1] in (classes, classes + 1) and given.dtype.kind in "iuf"
        if not fits or not np.all((given >= 0) & (given == given.round())):
            raise ValueError(
                f"An observation of {self.name} is {classes} whole counts, and one more in edge mode. This array of "
                f"shape {given.shape} is not. Give the bare environment's observations, not features."
            )
        actions = self.actions("flat" if given.shape[-1] == classes else "edge")
        return actions.masks(given.reshape(-1, given.shape[-1])).reshape(*given.shape[:-1], len(actions))

    def state_text(self, state: Array) -> str:
        """A state for a message: the whole vector when it is short, else the classes that wait."""
        return self.graph.state_text(state)

    @cached_property
    def graph(self) -> Graph:
        """The classes, the edges and the match limit: what states and actions mean."""
        return Graph(self.demand, self.supply, self.edges, self.max_matches)

    @cached_property
    def fingerprint(self) -> tuple[int, int, str]:
        """Checksums of the graph and of the whole model, and the name: plain data that outlives this process."""
        graph = zlib.crc32(repr((self.demand, self.supply, self.edges, self.max_matches)).encode())
        return graph, zlib.crc32(np.r_[self.costs, self.joint.ravel()].astype("<f4").tobytes(), graph), self.name

    @cached_property
    def dynamics(self) -> PairArrivals:
        return PairArrivals(self.graph, self.joint, self.costs, self.rates)

    @cached_property
    def cuts(self) -> list[DemandSet]:
        """The demand sets that minimum cuts find, tightest first. A complete graph has none."""
        return smallest_cuts(self.graph, self.rates)

    @cached_property
    def flat_actions(self) -> FlatActions:
        return flat_actions(self.graph)

    def actions(self, mode: str) -> Actions:
        """The numbering of actions in the mode "flat" or "edge"."""
        return self.flat_actions if mode == "flat" else numbered_actions(self.graph, mode)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Model)
            and self.graph == other.graph
            and np.allclose(self.costs, other.costs, rtol=1e-12, atol=0)
            and np.allclose(self.joint, other.joint, rtol=1e-12, atol=0)
        )

    def __hash__(self) -> int:
        return hash(self.graph)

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
        return {
            key: value for key, value in vars(self).items() if not hasattr(Model, key)
        }  # Cached properties stay out.

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(state)
