"""`Market`: matching in continuous time, with impatience and match rewards."""

import math
from collections.abc import Iterable, Mapping, Sequence, Set
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gym_matching.errors import ModelError, suggest
from gym_matching.model import checks
from gym_matching.model.actions.numbering import Actions
from gym_matching.model.base import AnyModel
from gym_matching.model.cycle import cycle_of
from gym_matching.model.graph import Graph
from gym_matching.model.market_events import MarketEvents
from gym_matching.model.market_graphs import incidence_arguments, is_graph, market_arguments
from gym_matching.model.patience import LEAST_SHAPE, Patience
from gym_matching.model.stability.any_edges import margin_of
from gym_matching.support import Array

FIELDS = {"rate": None, "cost": 0.0, "patience": math.inf, "loss": 0.0, "shape": 1.0}
"""What describes a class, with the defaults."""
FIXED = "fixed"
"""The word for a shape of ∞."""
Described = Mapping[str, Mapping[str, Any]]


class _Class(NamedTuple):
    rate: float | list[float]
    cost: float
    patience: float
    loss: float
    shape: float


def _rate(given: Any, where: str) -> float | list[float]:
    if (
        isinstance(given, str | bytes | Mapping | Set)
        or not isinstance(given, Iterable)
        or getattr(given, "ndim", 1) == 0
    ):
        return checks.finite_number(given, f"rate of {where}", zero_allowed=True)
    return [
        checks.finite_number(rate, f"rate of {where} in part {part}", zero_allowed=True)
        for part, rate in enumerate(given, 1)
    ]


def _shape(given: Any, where: str) -> float:
    if isinstance(given, str | Real) and given in (FIXED, math.inf):
        return math.inf
    if isinstance(given, bool) or not isinstance(given, Real) or not float(given) >= LEAST_SHAPE:
        raise ModelError(
            f"The shape of {where} is {given!r}. Give a number of at least {LEAST_SHAPE}, where 1 is exponential, "
            f'or "{FIXED}" for a fixed time.'
        )
    return float(given)


def _class(row: Mapping[str, Any], where: str) -> _Class:
    for key in row.keys() - FIELDS.keys():
        raise ModelError(f"Unknown key {key!r} in the {where}. {suggest(key, FIELDS)}")
    if row.get("rate") is None:
        raise ModelError(f"The {where} has no rate. Give its arrivals per unit of time.")
    given = {key: default if row.get(key) is None else row[key] for key, default in FIELDS.items()}

    def number(key: str) -> float:
        return checks.finite_number(given[key], f"{key} of {where}", zero_allowed=True)

    never_leaves = isinstance(given["patience"], Real) and given["patience"] == math.inf
    return _Class(
        rate=_rate(given["rate"], where),
        cost=number("cost"),
        patience=math.inf if never_leaves else number("patience"),
        loss=number("loss"),
        shape=_shape(given["shape"], where),
    )


def _side(kind: str, given: Any) -> dict[str, _Class]:
    """By the words for each class in a message."""
    side = "" if kind == "classes" else f"{kind} "
    if not isinstance(given, Mapping) or not given or not all(isinstance(row, Mapping) for row in given.values()):
        raise ModelError(f"{kind} must map each class to its figures, such as {{'a': {{'rate': 2, 'patience': 1}}}}.")
    return {(where := f"{side}class {name!r}"): _class(row, where) for name, row in given.items()}


def _rows_and_graph(edges: list[Any], demand: Any, supply: Any, classes: Any) -> tuple[dict[str, _Class], Graph]:
    if classes is not None:
        if demand is not None or supply is not None:
            raise ModelError("Give either classes, or demand and supply, not both.")
        rows = _side("classes", classes)
        names = checks.Side("market's", dict.fromkeys(classes, 1)).names
        checks.check_size(len(names), len(edges))
        return rows, Graph(names, (), checks.any_edges(edges, names), max_matches=1)
    rows = _side("demand", demand) | _side("supply", supply)
    sides = checks.Side("demand", dict.fromkeys(demand, 1)), checks.Side("supply", dict.fromkeys(supply, 1))
    names = sides[0].names + sides[1].names
    checks.check_size(len(names), len(edges))
    pairs = tuple((names[d], names[s]) for d, s in checks.edge_ends(edges, *sides))
    return rows, Graph(sides[0].names, sides[1].names, pairs, max_matches=1)


def _mean(rate: float | list[float]) -> float:
    """A steady rate keeps its last bit, whether or not it was written as a list."""
    return float(np.mean(rate) if np.ptp(rate) else np.max(rate))


class Market(AnyModel):
    """A market, with two sides or with none. It is immutable, and some policy keeps it stable.

    Items arrive one at a time, and may give up. After each arrival the controller makes one match or none, and
    within a class the oldest item goes first. The cost is holding costs plus losses minus rewards, per unit of time.

    Args:
        edges: Each (demand, supply) pair that may be matched, with its reward. Or a list of pairs, for no rewards.
            With `classes`, an edge is one to four of them, with repeats, and a networkx graph serves too.
        demand, supply: For each class: its Poisson `rate`, its `cost` per waiting item and unit of time (0), its
            mean `patience` (it never leaves; 0 means matched on arrival or lost), and the `loss` when one leaves (0).
            A `rate` may be a list, which steps through equal parts of `period`. `shape` is that of the patience's
            Weibull law: 1 is exponential and the default, and `inf` is a fixed time.
        classes: In place of `demand` and `supply`, for a market with no sides.
        period: The length of the cycle. An observation then ends with the fraction of it that has passed.
        name: A label for tables.
        unit: The unit of time, such as "hour". A log with dates needs it.
        log_options: The arguments of `read_log` for this market's logs.

    Attributes:
        rates, costs, patience, losses, shapes: By class, demand first. `rates` are the means over the cycle.
        cycle: None, or the `period` and its `rates` as (parts, classes).
        rewards: By edge.
        margin: By how much arrivals to spare the tightest set of classes that never leave is served. May be ∞.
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
        edges: Mapping[Any, float] | Iterable[Sequence[str]],
        demand: Described | None = None,
        supply: Described | None = None,
        *,
        classes: Described | None = None,
        period: float | None = None,
        name: str = "market",
        unit: str | None = None,
        log_options: Mapping[str, Any] | None = None,
    ) -> None:
        if is_graph(edges):
            edges, classes = market_arguments(edges, classes)
        if not isinstance(edges, Iterable) or not (listed := list(edges)):
            raise ModelError(f"edges must hold at least one (demand, supply) pair, not {edges!r}.")
        rows, graph = _rows_and_graph(listed, demand, supply, classes)
        given = edges.values() if isinstance(edges, Mapping) else [0.0] * len(listed)
        rewards = [
            checks.signed_number(reward, f"reward of the edge {label}")
            for reward, label in zip(given, graph.edge_labels, strict=True)
        ]
        cycle = cycle_of({where: row.rate for where, row in rows.items()}, period)
        rates = np.array([_mean(row.rate) for row in rows.values()])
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
        self.__setstate__({"margin": margin_of(graph, rates, self.patience)})

    @classmethod
    def from_networkx(cls, graph: Any, **options: Any) -> "Market":
        """A market with no sides. Nodes have the figures of a class, and edges may have a `reward`."""
        options.setdefault("name", getattr(graph, "name", "") or "market")
        return cls(graph, **options)

    @classmethod
    def from_incidence(cls, matrix: Any, classes: Any, rewards: Any = None, **options: Any) -> "Market":
        """A market with no sides. `matrix` says how many of each class an edge takes, as (classes, edges).

        `classes` describes them in that order, or is their rates alone, and they are then named "0", "1", ...
        """
        edges, described = incidence_arguments(matrix, classes, rewards)
        return cls(edges, classes=described, **options)

    def _row(self, i: int) -> dict[str, Any]:
        row = {"rate": self.rates[i], "cost": self.costs[i], "patience": self.patience[i], "loss": self.losses[i]}
        if self.cycle is not None and np.ptp(self.cycle.rates[:, i]):
            row["rate"] = self.cycle.rates[:, i]
        if self.shapes[i] != 1:
            row["shape"] = self.shapes[i]
        return {key: value.tolist() for key, value in row.items()}

    def described(self) -> tuple[dict[str, dict[str, Any]], dict[str, dict[str, Any]]]:
        """The arguments `demand` and `supply`. With no sides, `classes` and nothing."""
        demand = {name: self._row(i) for i, name in enumerate(self.demand)}
        supply = {name: self._row(i) for i, name in enumerate(self.supply, len(demand))}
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
        """With one match at a time, the two modes are one: 0 waits, and e + 1 matches edge e."""
        return self.flat_actions

    @property
    def unmatched_queues(self) -> Array:
        """The mean queues if nothing were matched. A class that never leaves gets the order of its queue when it is."""
        stays = np.isinf(self.patience)
        waits = np.where(stays, 1 / self.margin, self.patience)
        if self.cycle is None:
            return np.asarray(self.rates * waits)
        with_a_period = self.rates * (waits + self.cycle.period)
        return np.where(stays, with_a_period, np.minimum(with_a_period, self.cycle.rates.max(axis=0) * waits))

    @property
    def memory(self) -> float:
        """About how many arrivals the queues take to forget their start."""
        arriving = self.rates > 0
        total = self.rates.sum()
        waits = self.patience_distribution.memories[np.isfinite(self.patience) & arriving].max(initial=0)
        rushes = (self.period or 0) * np.isinf(
            self.patience[arriving]
        ).any()  # What stays from one may last till the next.
        return float(total * max(waits, rushes, total / self.margin**2))

    def _numbers(self) -> Array:
        numbers = [self.rates, self.costs, self.patience, self.losses, self.rewards]
        if not self.is_markov:
            numbers.append(self.patience_distribution.powers)
        if self.cycle is not None:
            varying = np.ptp(self.cycle.rates, axis=0) > 0
            numbers += [np.array([self.cycle.period]), self.cycle.rates[:, varying].ravel()]
        return np.concatenate(numbers)
