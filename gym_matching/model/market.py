"""`Market`: matching in continuous time, with impatience and match rewards."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from gym_matching.errors import ModelError, suggest
from gym_matching.model import checks
from gym_matching.model.actions.numbering import Actions
from gym_matching.model.base import AnyModel
from gym_matching.model.market_events import MarketEvents
from gym_matching.model.stability.patient import least_margin
from gym_matching.support import Array

FIELDS = {"rate": None, "cost": 0.0, "patience": math.inf, "loss": 0.0}
"""What describes a class, with the defaults."""


def _described(kind: str, given: Any) -> dict[str, list[float]]:
    if not isinstance(given, Mapping) or not given or not all(isinstance(row, Mapping) for row in given.values()):
        raise ModelError(f"{kind} must map each class to its figures, such as {{'a': {{'rate': 2, 'patience': 1}}}}.")
    rows = {}
    for name, row in given.items():
        for key in row.keys() - FIELDS.keys():
            raise ModelError(f"Unknown key {key!r} in the {kind} class {name!r}. {suggest(key, FIELDS)}")
        if row.get("rate") is None:
            raise ModelError(f"The {kind} class {name!r} has no rate. Give its arrivals per unit of time.")
        values = {key: default if row.get(key) is None else row[key] for key, default in FIELDS.items()}
        rows[name] = [
            value
            if key == "patience" and value == math.inf
            else checks.finite_number(value, f"{key} of {kind} class {name!r}", True)
            for key, value in values.items()
        ]
    return rows


class Market(AnyModel):
    """A two-sided market. It is immutable, and some policy keeps it stable.

    Items arrive one at a time, and may give up. After each arrival the controller makes one match or none, and
    within a class the oldest item goes first. The cost is holding costs plus losses minus rewards, per unit of time.

    Args:
        edges: Each (demand, supply) pair that may be matched, with its reward. Or a list of pairs, for no rewards.
        demand, supply: For each class: its Poisson `rate`, its `cost` per waiting item and unit of time (0), its
            mean `patience` (it never leaves; 0 means matched on arrival or lost), and the `loss` when one leaves (0).
        name: A label for tables.
        unit: The unit of time, such as "hour". A log with dates needs it.
        log_options: The arguments of `read_log` for this market's logs.

    Attributes:
        rates, costs, patience, losses: By class, demand first.
        rewards: By edge.
        margin: By how much arrivals to spare the tightest set of classes that never leave is served. May be ∞.
    """

    kind, step_name = "market", "arrival"
    patience: Array
    losses: Array
    rewards: Array
    margin: float
    unit: str | None
    log_options: dict[str, Any]

    def __init__(
        self,
        edges: Mapping[tuple[str, str], float] | Iterable[Sequence[str]],
        demand: Mapping[str, Mapping[str, float | None]],
        supply: Mapping[str, Mapping[str, float | None]],
        *,
        name: str = "market",
        unit: str | None = None,
        log_options: Mapping[str, Any] | None = None,
    ) -> None:
        rows = _described("demand", demand), _described("supply", supply)
        sides = checks.Side("demand", dict.fromkeys(rows[0], 1)), checks.Side("supply", dict.fromkeys(rows[1], 1))
        if not isinstance(edges, Iterable) or not (listed := list(edges)):
            raise ModelError(f"edges must hold at least one (demand, supply) pair, not {edges!r}.")
        classes = sides[0].names + sides[1].names
        checks.check_size(len(classes), len(listed))
        ends = checks.edge_ends(listed, *sides)
        rewards = [
            checks.signed_number(cast(Any, edges)[edge], f"reward of the edge {edge[0]}-{edge[1]}")
            if isinstance(edges, Mapping)
            else 0.0
            for edge in listed
        ]
        rates, costs, patience, losses = np.array([*rows[0].values(), *rows[1].values()], dtype=np.float64).T.copy()
        if not rates.any():
            raise ModelError("Every rate is 0, so nothing ever arrives. Give a class a rate.")
        named = {"demand": sides[0].names, "supply": sides[1].names, "classes": classes, "max_matches": 1}
        figures = {"rates": rates, "costs": costs, "patience": patience, "losses": losses, "rewards": np.array(rewards)}
        about = {"name": str(name), "unit": unit, "log_options": dict(log_options or {})}
        self.__setstate__(
            named | figures | about | {"edges": tuple((classes[d], classes[s]) for d, s in ends), "ends": ends}
        )
        self.__setstate__({"margin": least_margin(self.graph, rates, np.isinf(patience))})

    def described(self) -> tuple[dict[str, dict[str, float]], dict[str, dict[str, float]]]:
        """The arguments `demand` and `supply`."""
        figures = np.column_stack([self.rates, self.costs, self.patience, self.losses]).tolist()
        rows = [dict(zip(FIELDS, row, strict=True)) for row in figures]
        return dict(zip(self.demand, rows, strict=False)), dict(zip(self.supply, rows[len(self.demand) :], strict=True))

    @cached_property
    def dynamics(self) -> MarketEvents:
        return MarketEvents(self.graph, self.rates, self.costs, self.patience, self.losses, self.rewards)

    def actions(self, mode: str) -> Actions:
        """With one match at a time, the two modes are one: 0 waits, and e + 1 matches edge e."""
        return self.flat_actions

    @property
    def unmatched_queues(self) -> Array:
        """The mean queues if nothing were matched. A class that never leaves gets the order of its queue when it is."""
        return np.where(
            np.isinf(self.patience), self.rates / self.margin, self.rates * np.nan_to_num(self.patience, posinf=0)
        )

    @property
    def memory(self) -> float:
        """About how many arrivals the queues take to forget their start."""
        waits = self.patience[np.isfinite(self.patience) & (self.rates > 0)].max(initial=0)
        return float(self.rates.sum() * max(waits, self.rates.sum() / self.margin**2))

    def _numbers(self) -> Array:
        return np.concatenate([self.rates, self.costs, self.patience, self.losses, self.rewards])
