"""`Model`: a matching graph with its costs and its arrival distribution."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gym_matching.errors import ModelError
from gym_matching.model import checks
from gym_matching.model.base import AnyModel
from gym_matching.model.dynamics import PairArrivals
from gym_matching.model.networkx_graphs import graph_to_arguments, model_to_graph
from gym_matching.model.stability.conditions import check_ncond, match_limit_fault
from gym_matching.model.stability.cuts import DemandSet, smallest_cuts
from gym_matching.support import Array

if TYPE_CHECKING:
    import networkx


class Model(AnyModel):
    """A dynamic bipartite matching model in discrete time.

    In each time slot one demand item and one supply item arrive, and join the queues Q. The controller sees
    X = Q + A, pays the holding cost c·X, and removes a matching U ≤ X. Every vector lists the demand classes first,
    and then the supply classes.

    A model is immutable. It meets the stability condition NCond: every proper, non-empty set of demand classes
    arrives more slowly than the supply that can serve it.

    Args:
        edges: The (demand, supply) pairs that may be matched. Their order fixes the order of actions.
        demand_costs: The cost per waiting item and slot of each demand class. Its order fixes the order of classes.
        supply_costs: The same for the supply classes.
        demand_rates: The arrival rate of each demand class. The rates are normalised to sum to 1.
        supply_rates: The same for the supply classes, which arrive independently of demand. A warning is given if
            the two sides' totals differ.
        arrivals: The rate of each (demand, supply) pair, for a joint distribution in place of the two sets of rates.
        max_matches: The most matches in one slot, from 1 to 16. This is n̄ᵤ in the paper's (8).
        name: A label for tables. It plays no part in equality.

    Attributes:
        name: The label.
        demand: The names of the demand classes.
        supply: The names of the supply classes. A name may appear on both sides.
        classes: `demand` followed by `supply`.
        edges: The (demand, supply) pairs of names.
        ends: The positions of each edge's classes in a state vector, as an (edges, 2) array.
        costs: The holding cost c of each class.
        rates: The arrival probability α of each class.
        joint: The arrival probability of each pair, as a (demand, supply) array.
        independent: Whether the model was given separate rates for the two sides.
        max_matches: The most matches in one slot.

    Raises:
        ModelError: If an argument is invalid or the graph is not connected. The message names the class or edge. If
            NCond fails, it names the worst set of demand classes, its rate, and the rate of its supply.

    Example:
        >>> import gym_matching as gm
        >>> model = gm.Model(
        ...     edges=[("d1", "s1"), ("d1", "s2"), ("d2", "s2")],
        ...     demand_costs={"d1": 1, "d2": 3},
        ...     supply_costs={"s1": 3, "s2": 1},
        ...     demand_rates={"d1": 55, "d2": 45},
        ...     supply_rates={"s1": 50, "s2": 50},
        ... )
        >>> model.rates.round(2).tolist()
        [0.55, 0.45, 0.5, 0.5]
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
        max_matches: int = checks.DEFAULT_MATCHES,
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
            given_demand = demand.rates(demand_rates)
            given_supply = supply.rates(supply_rates)
            demand_shares = checks.normalised(given_demand)
            supply_shares = checks.normalised(given_supply)
            checks.warn_about_totals(name, {"demand": demand_rates or {}, "supply": supply_rates or {}})
            joint = np.outer(demand_shares, supply_shares)
        elif demand_rates is None and supply_rates is None:
            given_joint = checks.joint_rates(arrivals, demand, supply)
            given_demand = given_joint.sum(axis=1)
            given_supply = given_joint.sum(axis=0)
            joint = checks.normalised(given_joint)
            demand_shares = joint.sum(axis=1)
            supply_shares = joint.sum(axis=0)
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
                "rates": np.concatenate([demand_shares, supply_shares]),
                "joint": joint,
                "independent": arrivals is None,
                "max_matches": checks.match_limit(max_matches),
            }
        )
        check_ncond(self.graph, self.rates, np.concatenate([given_demand, given_supply]), self.cuts)

    @classmethod
    def from_networkx(cls, graph: networkx.Graph) -> Model:
        """Build a model from a networkx graph.

        Args:
            graph: Each node needs the attributes `bipartite` (0 for demand, 1 for supply), `cost` and `rate`, and
                may have a `name`. An edge may have an `order`, which fixes the order of actions. The graph may have
                `name`, `max_matches` and `arrivals`. With `arrivals`, the nodes have no `rate`.

        Returns:
            The model.

        Raises:
            ModelError: If an attribute is missing, an edge stays within one side, or the model is invalid.

        Example:
            >>> import gym_matching as gm
            >>> gm.Model.from_networkx(gm.scenario("N").to_networkx())
            <Model N: 2 demand and 2 supply classes, 3 edges>
        """
        return cls(**graph_to_arguments(graph))

    def to_networkx(self) -> networkx.Graph:
        """Convert the model to a networkx graph.

        Returns:
            A graph from which `from_networkx` builds an equal model. Its nodes are the class names or, if some name
            is on both sides, pairs such as ("demand", name).

        Example:
            >>> import gym_matching as gm
            >>> gm.scenario("N").to_networkx().nodes["d2"]
            {'bipartite': 0, 'cost': 3.0, 'rate': 0.45}
        """
        return model_to_graph(self, None if self.independent else self.dynamics)

    @cached_property
    def dynamics(self) -> PairArrivals:
        return PairArrivals(self.graph, self.joint, self.costs, self.rates)

    @cached_property
    def cuts(self) -> list[DemandSet]:
        """The demand sets closest to breaking NCond, tightest first. A complete graph has none."""
        return smallest_cuts(self.graph, self.rates)

    @property
    def why_no_policy_is_stable(self) -> str:
        return match_limit_fault(self.graph, self.joint)

    def _parameters(self) -> Array:
        return np.r_[self.costs, self.joint.ravel()]
