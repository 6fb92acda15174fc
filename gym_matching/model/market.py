"""`Market`: matching in continuous time, with abandonment and match rewards."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from gym_matching.errors import ModelError
from gym_matching.model import checks
from gym_matching.model.actions.numbering import Actions
from gym_matching.model.base import AnyModel
from gym_matching.model.cycle import cycle_of
from gym_matching.model.market_classes import ClassTable, classes_and_graph
from gym_matching.model.market_events import MarketEvents
from gym_matching.model.market_graphs import incidence_arguments, is_graph, market_arguments
from gym_matching.model.patience import Patience
from gym_matching.model.stability.any_edges import stability_margin
from gym_matching.support import Array

if TYPE_CHECKING:
    import networkx
    from scipy.sparse import sparray, spmatrix

ClassParameters: TypeAlias = dict[str, float | list[float]]


class MarketOptions(TypedDict, total=False):
    """The keyword arguments that the other constructors pass on to `Market`."""

    period: float | None
    name: str
    unit: str | None
    log_options: Mapping[str, object] | None


class GraphOptions(MarketOptions, total=False):
    """The keyword arguments of `Market.from_networkx`."""

    classes: ClassTable | None


class Market(AnyModel):
    """A matching market in continuous time, with two sides or with none.

    Items arrive one at a time, and may abandon while they wait. After each arrival the controller makes one match or
    none, and within a class the oldest item is matched first. The cost per unit of time is the holding costs plus
    the losses minus the rewards.

    A market is immutable. Two are equal if they list the same classes and edges in the same order, and agree to 12
    digits in all that affects the dynamics or the cost. `name`, `unit` and `log_options` play no part in that.

    Each class is described by a dict with these keys:

    - `rate` (required): its Poisson arrivals per unit of time. It may be 0, and is never normalised. A list steps
      through equal parts of `period`. All lists have one length, of at most 2,016.
    - `cost`: the holding cost per waiting item and unit of time. The default is 0.
    - `patience`: the mean time until an item abandons. By default it never does. With 0, it is matched on arrival
      or lost.
    - `shape`: the Weibull shape of the patience, from 0.1. The default of 1 is exponential, and `inf` or "fixed" is
      a fixed time.
    - `loss`: the cost of each item that abandons. The default is 0.

    Args:
        edges: A mapping from each (demand, supply) pair that may be matched to its reward, or a list of pairs for no
            rewards. With `classes`, an edge is a tuple of one to four classes, which may repeat. A networkx graph is
            read as `from_networkx` reads it.
        demand: The name and the description of each demand class.
        supply: The same for the supply classes.
        classes: The same for a market with no sides, in place of `demand` and `supply`.
        period: The length of the cycle that the rates follow. An observation then ends with the phase, which is the
            fraction of the period that has passed.
        name: A label for tables.
        unit: The unit of time, such as "hour". Replaying a log with dates needs it.
        log_options: The arguments of `read_log` with which this market's logs are read.

    Attributes:
        name: The label.
        demand: The names of the demand classes, or of all classes in a market with no sides.
        supply: The names of the supply classes. It is empty in a market with no sides.
        classes: `demand` followed by `supply`, which is the order of every array by class.
        edges: The names of each edge's classes.
        rewards: The reward of each edge.
        rates: The arrival rate of each class, averaged over the cycle if there is one.
        costs: The holding cost of each class.
        patience: The mean patience of each class.
        shapes: The Weibull shape of each class's patience.
        losses: The cost of an abandonment in each class.
        cycle: None, or an object with the `period` and its `rates` as a (parts, classes) array.
        margin: How much faster the tightest set of classes that never abandon could arrive and still be served. It is
            infinite if every class abandons.
        unit: The unit of time, or None.
        log_options: The arguments of `read_log` for this market's logs.

    Raises:
        ModelError: If an argument is invalid, or if classes that never abandon leave no policy stable. The message
            names the classes or the edge.

    Example:
        >>> import gym_matching as gm
        >>> market = gm.Market(
        ...     edges={("rider", "car"): 5},
        ...     demand={"rider": {"rate": [2, 6], "patience": 0.5, "loss": 1}},
        ...     supply={"car": {"rate": 3, "patience": 2, "cost": 0.1}},
        ...     period=24,
        ... )
        >>> market.rates.tolist()
        [4.0, 3.0]
    """

    kind = "market"
    step_name = "arrival"
    safeguard_baseline = "longest"
    reference_baseline = "lp"
    patience: Array
    losses: Array
    shapes: Array
    rewards: Array
    margin: float
    log_options: dict[str, Any]

    def __init__(
        self,
        edges: Mapping[tuple[str, ...], float] | Iterable[Sequence[str]] | networkx.Graph,
        demand: ClassTable | None = None,
        supply: ClassTable | None = None,
        *,
        classes: ClassTable | None = None,
        period: float | None = None,
        name: str = "market",
        unit: str | None = None,
        log_options: Mapping[str, object] | None = None,
    ) -> None:
        if is_graph(edges):
            edges, classes = market_arguments(edges, classes)
        listed = list(edges) if isinstance(edges, Iterable) else []
        if not listed:
            raise ModelError(f"edges must hold at least one (demand, supply) pair, not {edges!r}.")
        rows, graph = classes_and_graph(listed, demand, supply, classes)
        given_rewards = edges.values() if isinstance(edges, Mapping) else [0.0] * len(listed)
        rewards = [
            checks.signed_number(reward, f"reward of the edge {label}")
            for reward, label in zip(given_rewards, graph.edge_labels, strict=True)
        ]
        cycle = cycle_of({where: row.rate for where, row in rows.items()}, period)
        rates = np.array([row.mean_rate for row in rows.values()])
        if not rates.any():
            raise ModelError("Every rate is 0, so nothing ever arrives. Give a class a rate.")
        self.__setstate__(
            {
                "name": str(name),
                "unit": unit,
                "log_options": dict(log_options or {}),
                "demand": graph.demand,
                "supply": graph.supply,
                "classes": graph.classes,
                "edges": graph.edges,
                "ends": graph.ends,
                "graph": graph,
                "max_matches": 1,
                "rewards": np.array(rewards),
                "rates": rates,
                "cycle": cycle,
                "costs": np.array([row.cost for row in rows.values()]),
                "patience": np.array([row.patience for row in rows.values()]),
                "losses": np.array([row.loss for row in rows.values()]),
                "shapes": np.array([row.shape for row in rows.values()]),
            }
        )
        self.__setstate__({"margin": stability_margin(graph, rates, self.patience)})

    @classmethod
    def from_networkx(cls, graph: networkx.Graph, **options: Unpack[GraphOptions]) -> Market:
        """Build a market with no sides from an undirected networkx graph.

        Args:
            graph: Each node has a `rate`, and may have any other parameter of a class. An edge may have a `reward`.
                A loop matches two items of one class.
            **options: The keyword arguments of `Market`. The default `name` is the graph's.

        Returns:
            The market.

        Raises:
            ModelError: If the graph is directed, two nodes have the same name as text, or the market is invalid.

        Example:
            >>> import gym_matching as gm
            >>> import networkx
            >>> graph = networkx.cycle_graph(3)
            >>> networkx.set_node_attributes(graph, 1, "rate")
            >>> gm.Market.from_networkx(graph, name="Triangle")
            <Market Triangle: 3 classes, 3 edges>
        """
        options.setdefault("name", getattr(graph, "name", "") or "market")
        return cls(graph, **options)

    @classmethod
    def from_incidence(
        cls,
        matrix: ArrayLike | sparray | spmatrix,
        classes: ClassTable | Iterable[float | Sequence[float]],
        rewards: Sequence[float] | Array | None = None,
        **options: Unpack[MarketOptions],
    ) -> Market:
        """Build a market with no sides from an incidence matrix.

        Args:
            matrix: How many items of each class an edge takes, with a row for each class and a column for each edge.
            classes: The description of each class, in the order of the rows. It may be a list of rates alone, and the
                classes are then named "0", "1" and so on.
            rewards: The reward of each edge. The default is 0.
            **options: The keyword arguments of `Market`.

        Returns:
            The market.

        Raises:
            ModelError: If the sizes do not agree, an entry is not a count from 0 to 4, or the market is invalid.

        Example:
            >>> import gym_matching as gm
            >>> gm.Market.from_incidence([[1, 1, 0], [1, 0, 1], [0, 1, 1]], [1, 1, 1]).edges
            (('0', '1'), ('0', '2'), ('1', '2'))
        """
        edges, described = incidence_arguments(matrix, classes, rewards)
        return cls(edges, classes=described, **options)

    def _description_of(self, i: int) -> ClassParameters:
        row = {"rate": self.rates[i], "cost": self.costs[i], "patience": self.patience[i], "loss": self.losses[i]}
        if self.cycle is not None and self.cycle.varies[i]:
            row["rate"] = self.cycle.rates[:, i]
        if self.shapes[i] != 1:
            row["shape"] = self.shapes[i]
        return {key: value.tolist() for key, value in row.items()}

    def described(self) -> tuple[dict[str, ClassParameters], dict[str, ClassParameters]]:
        """The classes in the form that the constructor takes, for building a variant of this market.

        Returns:
            The arguments `demand` and `supply`. For a market with no sides, `classes` and an empty dict.

        Example:
            >>> import gym_matching as gm
            >>> demand, supply = gm.scenario("Rides").described()
            >>> demand["d1"]
            {'rate': 6.0, 'cost': 0.5, 'patience': 1.0, 'loss': 1.0}
        """
        demand = {name: self._description_of(i) for i, name in enumerate(self.demand)}
        supply = {name: self._description_of(i) for i, name in enumerate(self.supply, len(demand))}
        return demand, supply

    @cached_property
    def patience_distribution(self) -> Patience:
        return Patience.of(self.patience, self.shapes)

    @property
    def is_exponential(self) -> bool:
        return bool((self.patience_distribution.powers == 1).all())

    @cached_property
    def dynamics(self) -> MarketEvents:
        return MarketEvents(self.graph, self.rates, self.costs, self.patience, self.losses, self.rewards)

    def actions(self, mode: str) -> Actions:
        """The numbering of actions: 0 waits, and e + 1 matches edge e.

        Args:
            mode: The action mode. A market makes one match at a time, so both modes give the same numbering.

        Returns:
            The numbered actions.
        """
        return self.flat_actions

    @property
    def unmatched_queues(self) -> Array:
        """The scale of each queue: about its mean length if nothing were matched.

        A class that never abandons would grow for ever, so it gets the order of magnitude of its queue with matching.
        """
        never_abandons = np.isinf(self.patience)
        waits = np.where(never_abandons, 1 / self.margin, self.patience)
        if self.cycle is None:
            return np.asarray(self.rates * waits)
        over_a_period = self.rates * (waits + self.cycle.period)
        at_peak_rate = self.cycle.rates.max(axis=0) * waits
        return np.where(never_abandons, over_a_period, np.minimum(over_a_period, at_peak_rate))

    @property
    def memory(self) -> float:
        """The relaxation time: about how many arrivals it takes until the queues no longer depend on their start."""
        arriving = self.rates > 0
        abandons = np.isfinite(self.patience)
        total_rate = self.rates.sum()
        abandonment_time = self.patience_distribution.memories[abandons & arriving].max(initial=0)
        diffusion_time = total_rate / self.margin**2
        # Items that never abandon may wait from one peak of the cycle until the next.
        cycle_time = 0.0
        if self.period and not abandons[arriving].all():
            cycle_time = self.period
        return float(total_rate * max(abandonment_time, cycle_time, diffusion_time))

    def _parameters(self) -> Array:
        numbers = [self.rates, self.costs, self.patience, self.losses, self.rewards, self.patience_distribution.powers]
        if self.cycle is not None:
            numbers.append(np.array([self.cycle.period]))
            if self.cycle.varies.any():  # Otherwise the number of parts makes no difference.
                numbers.append(self.cycle.rates.ravel())
        return np.concatenate(numbers)

    def _parameters_in_old_checksum(self) -> Array:
        numbers = [self.rates, self.costs, self.patience, self.losses, self.rewards]
        if not self.is_markov:
            numbers.append(self.patience_distribution.powers)
        if self.cycle is not None:
            numbers += [np.array([self.cycle.period]), self.cycle.rates[:, self.cycle.varies].ravel()]
        return np.concatenate(numbers)
