"""`Model`: a matching graph with its costs and its arrival law."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gym_matching.errors import ModelError
from gym_matching.model import checks
from gym_matching.model.base import AnyModel
from gym_matching.model.dynamics import PairArrivals
from gym_matching.model.networkx_graphs import graph_to_arguments, model_to_graph
from gym_matching.model.stability.conditions import check_ncond, match_limit_fault
from gym_matching.model.stability.cuts import DemandSet, smallest_cuts
from gym_matching.support import Array


class Model(AnyModel):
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

    kind = "model"
    step_name = "slot"
    safeguard_baseline = "maxweight"
    reference_baseline = "h-mwt"
    cycle = None
    unit = None
    joint: Array
    independent: bool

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
        demand = checks.Side("demand", demand_costs)
        supply = checks.Side("supply", supply_costs)
        if not isinstance(edges, Iterable):
            raise ModelError(f"edges must be a list of (demand, supply) pairs, not {edges!r}.")
        listed = list(edges)
        classes = demand.names + supply.names
        checks.check_size(len(classes), len(listed))
        ends = checks.edge_ends(listed, demand, supply)
        checks.check_connected(ends, demand, supply)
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

    @cached_property
    def dynamics(self) -> PairArrivals:
        return PairArrivals(self.graph, self.joint, self.costs, self.rates)

    @cached_property
    def cuts(self) -> list[DemandSet]:
        """The demand sets that minimum cuts find, tightest first. A complete graph has none."""
        return smallest_cuts(self.graph, self.rates)

    @property
    def why_no_policy_is_stable(self) -> str:
        return match_limit_fault(self.graph, self.joint)

    def _numbers(self) -> Array:
        return np.r_[self.costs, self.joint.ravel()]
