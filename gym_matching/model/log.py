"""`ArrivalLog`: who arrived and when, and how that lines up with a market."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gym_matching.errors import ModelError, suggest
from gym_matching.model.market import Market
from gym_matching.support import Array
from gym_matching.support.text import sentences, wrapped

SECONDS = {
    "millisecond": 1e-3,
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": 86_400,
    "week": 604_800,
    "month": 2_629_800,
    "year": 31_557_600,
}
"""The length of each unit of time. A year has 365.25 days, and a month is a twelfth of that."""
FIRST_MONDAY = 4 * SECONDS["day"]
"""The first Monday of 1970 as a Unix time. The days and weeks of a cycle are counted from it."""
OUTSIDE_WINDOW = "outside the start and the end"
NOT_SELECTED = "that --where (where=) does not select"
"""The two reasons in `ArrivalLog.skipped` that the user asked for, and that need no warning."""

_LEAST_COARSE_ARRIVALS = 10  # Fewer do not show that the times were rounded.
_COARSE_TIED_SHARE = 0.8  # With fewer ties, the first and the last step are often empty, as they are for exact times.
_STEP_TOLERANCE = 0.11  # Steps may differ by this share, as the lengths of months do.


class Incomplete(IntEnum):
    """The ways in which a row can have only one of a wait and an outcome."""

    LOST_WITHOUT_WAIT = 1
    NOT_LOST_WITHOUT_WAIT = 2
    WAIT_WITHOUT_OUTCOME = 3


def unit_name(unit: object) -> str:
    """The key in `SECONDS` for a unit as a user wrote it, such as "Hours"."""
    name = str(unit).strip().casefold().removesuffix("s")
    if name not in SECONDS:
        raise ValueError(f"Unknown unit of time {unit!r}. {suggest(name, SECONDS)}")
    return name


class Schedule(NamedTuple):
    """A log ready for replay: each item's arrival time from 0, its class in the market, and when it would abandon."""

    times: Array
    classes: Array
    deadlines: Array


def positions_of(names: tuple[str, ...], known: tuple[str, ...]) -> list[int]:
    """The position of each name in `known`, or −1. The name "3" also finds "3.0", as a column of floats writes it."""
    places = {re.sub(r"^([+-]?\d+)\.0+$", r"\1", name): place for place, name in enumerate(known)}
    places |= {name: place for place, name in enumerate(known)}
    return [places.get(name, -1) for name in names]


def _grid_step(times: Array) -> float:
    """The step of the grid on which these sorted times lie, or 0 if there is none."""
    gaps = np.diff(times)
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return 0.0
    step = np.quantile(gaps[gaps < (1 + 2 * _STEP_TOLERANCE) * gaps.min()], 0.5, method="higher")
    steps = gaps / step
    if (abs(steps - steps.round()) < _STEP_TOLERANCE).all():
        return float(step)
    if (gaps == gaps.round()).all() and gaps.max() < 2**53:  # No two times need be neighbours on the grid.
        return float(np.gcd.reduce(gaps.astype(np.int64)))
    return 0.0


@dataclass(frozen=True, eq=False, repr=False)
class ArrivalLog:
    """Recorded arrivals, in order of time. `read_log` makes one, and `len` gives the number of arrivals.

    Attributes:
        demand: The sorted names of the demand classes, or of all classes if the log is not `sided`.
        supply: The sorted names of the supply classes.
        times: The time of each arrival since the first: in seconds if `timed`, and otherwise in the log's own unit.
        classes: The position of each arrival's class in `demand + supply`.
        patience: How long each arrival was willing to wait, or NaN where the log does not say.
        timed: Whether `times` are in seconds, so that a market needs a unit of time to use them.
        name: A label for messages and tables.
        skipped: How many arrivals were left out for each reason, such as a missing time, side or class.
        options: The arguments of `read_log`, which a fitted market remembers.
        origin: The time of the first arrival, on the scale of `times`. If `dated`, it is counted from the first
            Monday of 1970 by the log's own clock.
        dated: Whether the times were calendar dates.
        utc_offset: How many seconds the log's clock is ahead of UTC, or None if that is not known.
        outlasted: How long each arrival is known to have waited without abandoning (a censored patience), with NaN
            where the log does not say. None if the log has no such times.
        wait_unit: The unit of `patience` and `outlasted`, or None if it is the market's own.
        gaps: The intervals that do not count as elapsed time, as rows of a start and an end.
        doubts: Warnings about what may have been misread or may mislead, each with its remedy.
        reading_doubts: Those of the warnings that concern reading the file.
        sided: Whether the log divides its classes into demand and supply.
        incomplete: For each arrival, an `Incomplete` if it has only one of a wait and an outcome, and otherwise 0.
            None if no arrival has only one.
        arrivals_per_row: 2 if each row of the table held one arrival of each side, and otherwise 1.
        unitless_waits: The headers of the waits and the patience that are plain numbers with no `wait_unit`.

    Example:
        >>> import gym_matching as gm
        >>> from pathlib import Path
        >>> rows = ["time,side,class", "0,demand,a", "1.5,supply,b", "4,demand,a"]
        >>> _ = Path("arrivals.csv").write_text("\\n".join(rows))
        >>> log = gm.read_log("arrivals.csv")
        >>> log.demand, log.supply, log.times.tolist()
        (('a',), ('b',), [0.0, 1.5, 4.0])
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
    incomplete: Array | None = None
    arrivals_per_row: int = 1
    unitless_waits: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        left_out = "".join(f"; left out {count:,} {why}" for why, count in self.skipped.items())
        classes = f"{len(self.demand)} + {len(self.supply)}" if self.sided else len(self.demand)
        return wrapped(f"<{self.name}: {len(self):,} arrivals of {classes} classes{left_out}>")

    def __deepcopy__(self, memo: dict[int, object]) -> "ArrivalLog":
        return self

    @property
    def note(self) -> str:
        """A clause that counts the arrivals which were left out without the user's asking. Empty if none were."""
        unasked = {why: count for why, count in self.skipped.items() if why not in (OUTSIDE_WINDOW, NOT_SELECTED)}
        counts = [f"{count:,} arrivals {why}" for why, count in unasked.items()]
        return f"left out {', '.join(counts)}" if counts else ""

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was left out without the user's asking, and then each of the `doubts`. Empty if nothing is wrong."""
        return (*sentences(self.note), *self.doubts)

    @cached_property
    def resolution(self) -> float:
        """The step to which the times are plainly rounded, on the scale of `times`, or 0 if they are not.

        They are if they lie on a grid and nearly all are tied, or if they are dates with no time of day.
        """
        if len(self) < _LEAST_COARSE_ARRIVALS:
            return 0.0
        day = SECONDS["day"]
        are_dates_alone = self.dated and self.origin % day == 0 and not (self.times % day).any()
        if are_dates_alone or len(self.tied) >= max(_COARSE_TIED_SHARE * len(self), _LEAST_COARSE_ARRIVALS):
            return _grid_step(self.times)
        return 0.0

    @property
    def end(self) -> float:
        """When the log ends, on the scale of `times`: at the last arrival, or after its step if times are rounded."""
        return float(self.times[-1]) + self.resolution

    def only(self, kept: Array, why: str) -> "ArrivalLog":
        """A part of the log.

        Args:
            kept: One boolean for each arrival, true for those to keep. At least one must be true.
            why: The reason under which the others are counted in `skipped`.

        Returns:
            A log of the kept arrivals and their classes, with times counted from the first of them.
        """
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
            incomplete=None if self.incomplete is None else self.incomplete[kept],
            skipped=self.skipped | {why: self.skipped.get(why, 0) + len(self) - len(times)},
            origin=self.origin + float(times[0]),
            gaps=self.gaps.clip(times[0], times[-1]) - times[0],
        )

    def unit_length(self, unit: str | None) -> float:
        """The length of a market's unit of time.

        Args:
            unit: The market's unit of time, or None if it has none.

        Returns:
            That length on the scale of `times`.

        Raises:
            ModelError: If the log is `timed` and `unit` is None.
        """
        if self.timed and unit is None:
            raise ModelError(
                f'{self.name} has dates, and the market has no unit of time. Give it one, as in unit = "hour".'
            )
        return SECONDS[unit_name(unit)] if self.timed else 1.0

    def times_in(self, unit: str | None) -> Array:
        """The arrival times in a market's unit.

        Args:
            unit: The market's unit of time, or None if it has none.

        Returns:
            The time of each arrival since the first.

        Raises:
            ModelError: If the log is `timed` and `unit` is None.
        """
        return self.times / self.unit_length(unit) if self.timed else self.times

    def covered(self, times: Array, unit: str | None) -> Array:
        """The elapsed time, not counting the `gaps`.

        Args:
            times: Times since the first arrival, in `unit`.
            unit: The market's unit of time, or None if it has none.

        Returns:
            The elapsed time up to each of `times`.

        Raises:
            ModelError: If the log is `timed` and `unit` is None.
        """
        starts, ends = self.gaps.T / self.unit_length(unit)
        in_each_gap = np.asarray(times)[..., None].clip(starts, ends) - starts
        return np.asarray(times - in_each_gap.sum(axis=-1))

    def duration(self, unit: str | None) -> float:
        """The length of the log.

        Args:
            unit: The market's unit of time, or None if it has none.

        Returns:
            The time from the first arrival to the log's `end`, not counting the `gaps`.

        Raises:
            ModelError: If the log is `timed` and `unit` is None, or all arrivals are at one time.
        """
        if not self.times[-1]:
            raise ModelError(
                f"All the arrivals of {self.name} are at one time, so it shows no rate. Give a longer log."
            )
        return float(self.covered(np.asarray(self.end / self.unit_length(unit)), unit))

    def wait_scale(self, unit: str | None) -> float:
        """The conversion of waiting times to a market's unit.

        Args:
            unit: The market's unit of time, or None if it has none.

        Returns:
            The factor by which to multiply `patience` and `outlasted`.

        Raises:
            ModelError: If the log has a `wait_unit` and `unit` is None.
        """
        if self.wait_unit is None:
            return 1.0
        if unit is None:
            raise ModelError(
                f'The waits of {self.name} are in {self.wait_unit}s. Give the market a unit, as in unit = "hour".'
            )
        return SECONDS[self.wait_unit] / SECONDS[unit_name(unit)]

    def start_in(self, market: Market) -> float:
        """Where the log starts in a market's cycle.

        Args:
            market: The market on which the log is replayed.

        Returns:
            The time from the start of a period to the first arrival, or 0 if the market has no period.
        """
        if not market.period:
            return 0.0
        return self.origin / self.unit_length(market.unit) % market.period

    def positions_in(self, market: Market) -> Array:
        """Find the log's classes in a market.

        Args:
            market: The market on which the log is replayed.

        Returns:
            The position in `market.classes` of each of `demand + supply`, or −1 if the market lacks that class.

        Raises:
            ModelError: If the market has sides and the log has none.
        """
        if not market.supply:
            return np.array(positions_of(self.demand + self.supply, market.classes), dtype=np.int64)
        if not self.sided:
            raise ModelError(f"{self.name} has no sides, and {market.name} has two. Give the log a column of sides.")
        supply = [
            place + len(market.demand) if place >= 0 else -1 for place in positions_of(self.supply, market.supply)
        ]
        return np.array(positions_of(self.demand, market.demand) + supply, dtype=np.int64)

    @cached_property
    def tied(self) -> Array:
        """The positions of the arrivals that share their time with another."""
        same = np.diff(self.times) == 0
        return np.flatnonzero(np.r_[same, False] | np.r_[False, same])

    def schedule(self, market: Market, draw: Callable[[int], Array]) -> Schedule:
        """Prepare a replay: draw each patience that the log lacks, and shuffle simultaneous arrivals.

        Args:
            market: A market that has all the log's classes.
            draw: Returns the given number of uniform random numbers. It is asked for one per arrival, for the
                patience, and then for one per tied arrival, for the order.

        Returns:
            The arrivals' `times`, `classes` and abandonment `deadlines`, in the market's unit and numbering.
        """
        classes = self.positions_in(market)[self.classes]
        times = self.times_in(market.unit)
        assert classes.min() >= 0, "as_log leaves out the classes that the market lacks"
        scale = self.wait_scale(market.unit)
        outlasted = None if self.outlasted is None else np.nan_to_num(self.outlasted) * scale
        drawn = market.patience_distribution.waits(classes, draw(len(self)), outlasted)
        deadlines = times + np.where(np.isnan(self.patience), drawn, self.patience * scale)
        if len(self.tied):
            shuffled = self.tied[np.lexsort((draw(len(self.tied)), times[self.tied]))]
            classes[self.tied] = classes[shuffled]
            deadlines[self.tied] = deadlines[shuffled]
        return Schedule(times, classes, deadlines)
