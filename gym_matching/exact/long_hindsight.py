"""The long-run cost of the hindsight optimum, from simulated arrivals. No policy costs less.

Some windows are solved apart, and only the middle of each is counted, which its edges hardly touch. The windows start
at evenly spread hours, and together cover each hour equally. Most of their spread is the luck of the arrivals' numbers,
and the fluid program's shadow prices take that out.
"""

import math
from dataclasses import dataclass

import numpy as np

from gym_matching.engine.sources import Generators, source_of
from gym_matching.errors import TooManyStatesError
from gym_matching.exact.hindsight import best_matching, hindsight_name
from gym_matching.model import Market
from gym_matching.model.log import Schedule
from gym_matching.relaxations.fluid import fluid_optimum
from gym_matching.support.intervals import half_width_of_mean
from gym_matching.support.text import figure, half_width_figure

_WINDOWS = 8
_STREAM = 4  # Sets these arrivals apart from those of any score.
_MARGIN = 4  # At each end of a window, in memories of the longest patience.
# Of a window, which then takes about a second.
_MOST_ARRIVALS = 12_000
_MOST_PAIRS = 1_000_000
_MOST_PAIRS_FOR_HIGHS = 15_000


@dataclass(frozen=True)
class Hindsight:
    """With its 95% interval."""

    mean: float
    half_width: float
    relaxed: bool = False

    def __str__(self) -> str:
        return f"{hindsight_name(self.relaxed)} {figure(self.mean)} ± {half_width_figure(self.half_width, self.mean)}"


def _pair_rate(market: Market) -> float:
    """How many pairs that could be matched arise in a unit of time."""
    rates = market.rates[None] if market.cycle is None else market.cycle.rates
    waits = np.where(market.rates > 0, market.patience, 0)
    meeting = (market.graph.incidence.T @ market.graph.incidence > 0).astype(float)
    if market.graph.two_sided:
        meeting.setdiag(0)
    return float(np.mean([(each * waits) @ (meeting @ each) for each in rates]))


def _window_cost(market: Market, rng: np.random.Generator, start: float, margin: float, length: float) -> float:
    source = source_of(market, None, Generators([rng]), copies=1)
    only = np.zeros(1, np.int64)
    (begin,) = source.restart(only, np.array([start]) if market.period else None)
    parts = [source.take(only, _MOST_ARRIVALS)[0].copy()]
    while parts[-1]["time"][-1] < begin + length + 2 * margin:
        parts.append(source.take(only, _MOST_ARRIVALS)[0].copy())
    arrivals = np.concatenate(parts)
    arrivals = arrivals[: np.searchsorted(arrivals["time"], begin + length + 2 * margin) + 1]
    times = arrivals["time"] - begin
    classes = arrivals["kind"]
    matching = best_matching(market, Schedule(times, classes, arrivals["deadline"] - begin), whole=False)
    shadow = fluid_optimum(market).shadow
    counted, made = (abs(each - margin - length / 2) < length / 2 for each in (times, matching.times))
    luck = length * shadow @ market.rates - shadow[classes[counted]].sum()
    return float((matching.unmatched[counted].sum() - matching.gains[made].sum() - luck) / length)


def long_hindsight(market: Market, steps: int, seed: int) -> Hindsight | None:
    """From at most `steps` arrivals. None where items wait so long that windows of a fair size cannot be solved."""
    margin = _MARGIN * market.patience_distribution.memories[market.rates > 0].max()
    if math.isinf(margin):
        return None
    arrivals = min(_MOST_ARRIVALS, steps / _WINDOWS)
    pairs = _MOST_PAIRS if market.graph.two_sided else _MOST_PAIRS_FOR_HIGHS
    length = min(arrivals / market.rates.sum(), pairs / (_pair_rate(market) or 1e-300)) - 2 * margin
    spacing = (market.period or 0) / _WINDOWS
    if market.period:  # Whole periods, where they fit, keep the cycle out of the spread.
        step = market.period if length >= market.period else spacing
        length = length // step * step
    if length <= margin:
        return None
    try:
        costs = [
            _window_cost(market, np.random.default_rng([seed, _STREAM, number]), number * spacing, margin, length)
            for number in range(_WINDOWS)
        ]
    except TooManyStatesError:
        return None
    half_width = half_width_of_mean(costs)
    return Hindsight(float(np.mean(costs)), half_width, relaxed=not market.graph.two_sided)
