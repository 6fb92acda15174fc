"""`Cycle`: rates of arrival that step through equal parts of a period. A *phase* is a fraction of that period."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gym_matching.errors import ModelError
from gym_matching.model import checks
from gym_matching.support import Array

MAX_PARTS = 2_016
"""Enough for a week in parts of five minutes."""
_LEAST_BINS = 24  # The hours of a day.
_MOST_BINS = 168  # The hours of a week.


@dataclass(frozen=True, eq=False)
class Cycle:
    """Arrival rates that repeat.

    Attributes:
        period: The length of the cycle, in the market's unit of time.
        rates: The rates in each equal part of it, as a (parts, classes) array. The first part begins at time 0.
    """

    period: float
    rates: Array

    def __post_init__(self) -> None:
        self.rates.flags.writeable = False

    def __len__(self) -> int:
        return len(self.rates)

    @cached_property
    def totals(self) -> Array:
        """The rate of all arrivals, in each part."""
        return np.asarray(self.rates.sum(axis=1))

    @cached_property
    def varies(self) -> Array:
        """Whether the rate of each class changes over the period."""
        return np.asarray(np.ptp(self.rates, axis=0) > 0)

    @property
    def arrivals(self) -> float:
        """The mean number of arrivals in one period."""
        return float(self.period * self.totals.mean())

    @property
    def bins(self) -> int:
        """The number of equal intervals into which bid prices and plots divide the period."""
        bins_per_part = math.ceil(_LEAST_BINS / len(self))
        return min(len(self) * bins_per_part, _MOST_BINS)

    def part_at(self, phases: Array) -> Array:
        """The number of the part that contains each phase."""
        parts = (np.asarray(phases, np.float64) * len(self)).astype(np.int64)
        return np.minimum(parts, len(self) - 1)

    def phases_of_arrivals(self, uniforms: Array) -> Array:
        """The quantiles of an arrival's phase: the phases by which these shares of a period's arrivals have come."""
        shares = np.r_[0, self.totals.cumsum()] / self.totals.sum()
        return np.asarray(np.interp(uniforms, shares, np.linspace(0, 1, len(shares))) % 1)

    def mean_rates(self, stretches: int) -> Array:
        """The mean rates in this many equal stretches of the period, as (stretches, classes)."""
        borders = np.linspace(0, len(self), stretches + 1)
        parts = np.minimum(borders.astype(np.int64), len(self) - 1)
        before_part = self.rates.cumsum(axis=0) - self.rates
        integrals = before_part[parts] + (borders - parts)[:, None] * self.rates[parts]
        return np.asarray(np.diff(integrals, axis=0).clip(min=0) * stretches / len(self))


def cycle_of(rates: Mapping[str, float | list[float]], period: object) -> Cycle | None:
    """The cycle of a market, or None if it has no period.

    `rates` maps each class, named as in a message ("demand class 'a'"), to its rate or its list of rates.
    """
    lengths = {where: len(rate) for where, rate in rates.items() if isinstance(rate, list)}
    if period is None:
        if lengths:
            where = next(iter(lengths))
            raise ModelError(
                f"The rate of the {where} is a list, and the market has no period. "
                "Give the length of the cycle, as in period = 24."
            )
        return None
    period = checks.finite_number(period, "period")
    for where, length in lengths.items():
        if not 1 <= length <= MAX_PARTS:
            raise ModelError(f"The {where} has {length:,} rates. Give from 1 to {MAX_PARTS:,}, a week of five minutes.")
    listed = list(lengths.values())
    parts = max(listed, key=listed.count, default=1)
    for where, length in lengths.items():
        if length != parts:
            usual = next(other for other in lengths if lengths[other] == parts)
            raise ModelError(
                f"The {where} has {length:,} rates, and the {usual} has {parts:,}. "
                "Give every list one rate for each part of the period, or a single number for a steady rate."
            )
    return Cycle(period, np.column_stack([np.broadcast_to(rate, parts) for rate in rates.values()]))
