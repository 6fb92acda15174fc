"""`ArrivalLog`: who arrived and when, and how that lines up with a market."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gym_matching.errors import ModelError, suggest
from gym_matching.model.market import Market
from gym_matching.support import Array
from gym_matching.support.text import wrapped

SECONDS = {"millisecond": 1e-3, "second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
SECONDS |= {"month": 2_629_800, "year": 31_557_600}
FIRST_MONDAY = 4 * SECONDS["day"]
"""Of 1970, from which the days and weeks of a cycle count."""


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


def places_of(names: tuple[str, ...], known: tuple[str, ...]) -> list[int]:
    """−1 for a name that is not known. A numbered class may be known with the ".0" of a float."""
    places = {re.sub(r"^([+-]?\d+)\.0+$", r"\1", name): place for place, name in enumerate(known)}
    places |= {name: place for place, name in enumerate(known)}
    return [places.get(name, -1) for name in names]


@dataclass(frozen=True, eq=False, repr=False)
class ArrivalLog:
    """Arrivals in order of time. `read_log` makes one.

    Attributes:
        demand, supply: The class names, sorted. A log that is not `sided` has them all in `demand`.
        times: From the first arrival: in seconds if `timed`, and else as they were written.
        classes: Each arrival's position in `demand + supply`.
        patience: How long each would wait. NaN where the log does not say.
        outlasted: None, or how long each waited without giving up. NaN where the log does not say.
        wait_unit: Of those two. None for the market's own.
        skipped: How many arrivals were left out, by reason.
        doubts: What may be misread or misleading, each with its remedy. `reading_doubts` are those about the file.
        options: The arguments of `read_log`, which a fitted market remembers.
        origin: When the first arrival came, on the scale of `times`. If `dated`, from `FIRST_MONDAY` by the log's
            own clock, which is `utc_offset` seconds ahead of UTC where that is known.
        gaps: The stretches that count as no time, as rows of a start and an end.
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
    dated: bool = False
    utc_offset: float | None = None
    outlasted: Array | None = None
    wait_unit: str | None = None
    gaps: Array = field(default_factory=lambda: np.empty((0, 2)))
    doubts: tuple[str, ...] = ()
    reading_doubts: tuple[str, ...] = ()
    sided: bool = True

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        left_out = "".join(f"; left out {count:,} {why}" for why, count in self.skipped.items())
        classes = f"{len(self.demand)} + {len(self.supply)}" if self.sided else len(self.demand)
        return wrapped(f"<{self.name}: {len(self):,} arrivals of {classes} classes{left_out}>")

    def __deepcopy__(self, memo: dict[int, Any]) -> "ArrivalLog":
        return self

    def only(self, kept: Array, why: str) -> "ArrivalLog":
        """These arrivals, and their classes. The others count as skipped."""
        if kept.all():
            return self
        times = self.times[kept]
        present = np.bincount(self.classes[kept], minlength=len(self.demand) + len(self.supply)) > 0
        names = [name for name, stays in zip(self.demand + self.supply, present, strict=True) if stays]
        split = np.count_nonzero(present[: len(self.demand)])
        return replace(
            self,
            demand=tuple(names[:split]),
            supply=tuple(names[split:]),
            times=times - times[0],
            classes=(present.cumsum() - 1)[self.classes[kept]],
            patience=self.patience[kept],
            outlasted=None if self.outlasted is None else self.outlasted[kept],
            skipped=self.skipped | {why: self.skipped.get(why, 0) + len(self) - len(times)},
            origin=self.origin + float(times[0]),
            gaps=self.gaps.clip(times[0], times[-1]) - times[0],
        )

    def unit_length(self, unit: str | None) -> float:
        """The length of a market's unit, on the scale of `times`."""
        if self.timed and unit is None:
            raise ModelError(
                f'{self.name} has dates, and the market has no unit of time. Give it one, as in unit = "hour".'
            )
        return SECONDS[unit_name(unit)] if self.timed else 1.0

    def times_in(self, unit: str | None) -> Array:
        return self.times / self.unit_length(unit) if self.timed else self.times

    def covered(self, times: Array, unit: str | None) -> Array:
        """How much time counts, up to each of these times in `unit`."""
        starts, ends = self.gaps.T / self.unit_length(unit)
        return np.asarray(times - (np.asarray(times)[..., None].clip(starts, ends) - starts).sum(axis=-1))

    def duration(self, unit: str | None) -> float:
        """From the first arrival to the last, without the gaps."""
        if not self.times[-1]:
            raise ModelError(
                f"All the arrivals of {self.name} are at one time, so it shows no rate. Give a longer log."
            )
        return float(self.covered(self.times[-1] / self.unit_length(unit), unit))

    def wait_scale(self, unit: str | None) -> float:
        """What one unit of `patience` or `outlasted` is in a market's unit."""
        if self.wait_unit is None:
            return 1.0
        if unit is None:
            raise ModelError(
                f'The waits of {self.name} are in {self.wait_unit}s. Give the market a unit, as in unit = "hour".'
            )
        return SECONDS[self.wait_unit] / SECONDS[unit_name(unit)]

    def start_in(self, market: Market) -> float:
        """How far into the market's period the first arrival comes."""
        return self.origin / self.unit_length(market.unit) % market.period if market.period else 0.0

    def positions_in(self, market: Market) -> Array:
        """Where each of the log's classes stands in the market, or −1."""
        if not market.supply:
            return np.array(places_of(self.demand + self.supply, market.classes), dtype=np.int64)
        if not self.sided:
            raise ModelError(f"{self.name} has no sides, and {market.name} has two. Give the log a column of sides.")
        supply = [place + len(market.demand) * (place >= 0) for place in places_of(self.supply, market.supply)]
        return np.array(places_of(self.demand, market.demand) + supply, dtype=np.int64)

    @cached_property
    def tied(self) -> Array:
        """The rows that share their time with another."""
        same = np.diff(self.times) == 0
        return np.flatnonzero(np.r_[same, False] | np.r_[False, same])

    def schedule(self, market: Market, draw: Callable[[int], Array]) -> Schedule:
        """`draw` gives uniform numbers: one for each row's patience, and then one for each tied row's turn."""
        classes = self.positions_in(market)[self.classes]
        times = self.times_in(market.unit)
        assert classes.min() >= 0, "as_log leaves out the classes that the market lacks"
        scale = self.wait_scale(market.unit)
        outlasted = None if self.outlasted is None else np.nan_to_num(self.outlasted) * scale
        drawn = market.patience_distribution.waits(classes, draw(len(self)), outlasted)
        deadlines = times + np.where(np.isnan(self.patience), drawn, self.patience * scale)
        if len(self.tied):
            turns = self.tied[np.lexsort((draw(len(self.tied)), times[self.tied]))]
            classes[self.tied] = classes[turns]
            deadlines[self.tied] = deadlines[turns]
        return Schedule(times, classes, deadlines)
