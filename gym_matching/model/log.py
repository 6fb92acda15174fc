"""`ArrivalLog`: who arrived and when, and how that lines up with a market."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gym_matching.errors import ModelError, suggest
from gym_matching.model.market import Market
from gym_matching.support import Array
from gym_matching.support.text import wrapped

SECONDS = {"millisecond": 1e-3, "second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
SECONDS |= {"month": 2_629_800, "year": 31_557_600}


def unit_name(unit: Any) -> str:
    name = str(unit).strip().casefold().removesuffix("s")
    if name not in SECONDS:
        raise ValueError(f"Unknown unit of time {unit!r}. {suggest(name, SECONDS)}")
    return name


class Schedule(NamedTuple):
    """A log in a market's terms. Times start at 0."""

    times: Array
    classes: Array
    deadlines: Array


@dataclass(frozen=True, eq=False, repr=False)
class ArrivalLog:
    """Arrivals in order of time. `read_log` makes one.

    Attributes:
        demand, supply: The class names, sorted.
        times: From the first arrival: in seconds if `timed`, and else as they were written.
        classes: Each arrival's position in `demand + supply`.
        patience: How long each would wait, in the market's unit. NaN where the log does not say.
        skipped: How many rows were left out, by reason.
        options: The arguments of `read_log`, which a fitted market remembers.
        origin: The time of the first arrival, on the scale of `times`. For dates, from a Monday's midnight.
    """

    demand: tuple[str, ...]
    supply: tuple[str, ...]
    times: Array
    classes: Array
    patience: Array
    timed: bool
    name: str = "log"
    skipped: dict[str, int] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    origin: float = 0.0

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        left_out = "".join(f"; left out {count:,} {why}" for why, count in self.skipped.items())
        return wrapped(
            f"<{self.name}: {len(self):,} arrivals of {len(self.demand)} + {len(self.supply)} classes{left_out}>"
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "ArrivalLog":
        return self

    def _unit(self, unit: str | None) -> float:
        """The length of a market's unit, on the scale of `times`."""
        if self.timed and unit is None:
            raise ModelError(
                f'{self.name} has dates, and the market has no unit of time. Give it one, as in unit = "hour".'
            )
        return SECONDS[unit_name(unit)] if self.timed else 1.0

    def times_in(self, unit: str | None) -> Array:
        return self.times / self._unit(unit) if self.timed else self.times

    def start_in(self, market: Market) -> float:
        """How far into the market's period the first arrival comes."""
        return self.origin / self._unit(market.unit) % market.period if market.period else 0.0

    def positions_in(self, market: Market) -> Array:
        """Where each of the log's classes stands in the market."""
        positions = []
        for side, own, known, first in (
            ("demand", self.demand, market.demand, 0),
            ("supply", self.supply, market.supply, len(market.demand)),
        ):
            for name in own:
                if name not in known:
                    raise ModelError(
                        f"{self.name} has the {side} class {name!r}, which {market.name} lacks. {suggest(name, known)}"
                    )
                positions.append(first + known.index(name))
        return np.array(positions, dtype=np.int64)

    def schedule(self, market: Market, uniforms: Array) -> Schedule:
        """Patience that the log does not give is drawn, with one of the `uniforms` for every row."""
        classes, times = self.positions_in(market)[self.classes], self.times_in(market.unit)
        drawn = market.patience_law.waits(classes, uniforms)
        return Schedule(times, classes, times + np.where(np.isnan(self.patience), drawn, self.patience))
