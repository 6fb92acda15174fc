"""The long-run cost of the hindsight optimum, from simulated arrivals. No policy costs less.

Several windows of time are solved separately. Only the middle of each is counted, which its two ends hardly affect.
The windows start at evenly spread times of the period, and together cover each part of it equally. Most of their
variance comes from the numbers of arrivals, which serve as control variates, weighted by the fluid program's shadow
prices.
"""

import math
from dataclasses import dataclass

import numpy as np

from gym_matching.engine.sources import GeneratorUniforms, arrival_source
from gym_matching.errors import TooManyStatesError
from gym_matching.exact.hindsight import best_matching, hindsight_name
from gym_matching.model import Market
from gym_matching.model.log import Schedule
from gym_matching.relaxations.fluid import fluid_optimum
from gym_matching.support import Array
from gym_matching.support.intervals import half_width_of_mean
from gym_matching.support.results import Result
from gym_matching.support.text import figure, half_width_figure

_WINDOWS = 8  # Each gives one independent estimate.
_STREAM = 4  # Part of the seed, which makes these arrivals independent of those that policies are evaluated on.
_MARGIN = 4  # The time left out at each end of a window, as a multiple of the longest memory of any class's patience.
# Limits on the size of a window, which then takes about a second.
_MOST_ARRIVALS = 12_000
_MOST_PAIRS = 1_000_000
_MOST_PAIRS_WITHOUT_SIDES = 15_000


@dataclass(frozen=True)
class Hindsight(Result):
    """An estimate of the hindsight optimum's long-run cost.

    Attributes:
        mean: The estimated cost per unit of time.
        half_width: The half-width of its 95% confidence interval.
        relaxed: Whether matches could be fractional, as in a market with no sides. That can only lower the cost.
    """

    mean: float
    half_width: float
    relaxed: bool = False

    @property
    def cost(self) -> float:
        """The estimated cost, which is the same as `mean`."""
        return self.mean

    def __str__(self) -> str:
        return f"{hindsight_name(self.relaxed)} {figure(self.mean)} ± {half_width_figure(self.half_width, self.mean)}"


def _pair_rate(market: Market) -> float:
    """How many pairs that could be matched arise in a unit of time."""
    rates = market.rates[None] if market.cycle is None else market.cycle.rates
    waits = np.where(market.rates > 0, market.patience, 0)
    share_an_edge = (market.graph.incidence.T @ market.graph.incidence > 0).astype(float)
    if market.graph.two_sided:
        share_an_edge.setdiag(0)
    return float(np.mean([(part * waits) @ (share_an_edge @ part) for part in rates]))


def _simulated_log(market: Market, rng: np.random.Generator, start: float, margin: float, length: float) -> Schedule:
    """The arrivals of one window with its two margins, from the time `start` of the period. Times begin at 0."""
    source = arrival_source(market, None, GeneratorUniforms([rng]), copies=1)
    copy = np.zeros(1, np.int64)
    (begin,) = source.restart(copy, np.array([start]) if market.period else None)
    end = begin + length + 2 * margin
    batches: list[Array] = []
    while not batches or batches[-1]["time"][-1] < end:
        batches.append(source.take(copy, _MOST_ARRIVALS)[0].copy())
    arrivals = np.concatenate(batches)
    arrivals = arrivals[: np.searchsorted(arrivals["time"], end) + 1]
    return Schedule(arrivals["time"] - begin, arrivals["item_class"], arrivals["deadline"] - begin)


def _window_cost(market: Market, rng: np.random.Generator, start: float, margin: float, length: float) -> float:
    """The hindsight optimum's cost per unit of time, in the middle `length` of one window."""

    def in_middle(times: Array) -> Array:
        return np.asarray(abs(times - margin - length / 2) < length / 2)

    schedule = _simulated_log(market, rng, start, margin, length)
    times, classes, _ = schedule
    matching = best_matching(market, schedule, whole=False)
    counted = in_middle(times)
    cost = matching.charges[counted].sum() - matching.credits[in_middle(matching.times)].sum()
    shadow = fluid_optimum(market).shadow
    control_variate = length * shadow @ market.rates - shadow[classes[counted]].sum()
    return float((cost - control_variate) / length)


def _window_length(market: Market, steps: int, margin: float) -> float:
    """The length of the counted part of a window, within the limits on its size."""
    arrivals = min(_MOST_ARRIVALS, steps / _WINDOWS)
    duration = arrivals / market.rates.sum()
    pair_rate = _pair_rate(market)
    if pair_rate:
        pairs = _MOST_PAIRS if market.graph.two_sided else _MOST_PAIRS_WITHOUT_SIDES
        duration = min(duration, pairs / pair_rate)
    length = duration - 2 * margin
    if market.period:  # Whole periods, where they fit, keep the cycle out of the variance.
        unit = market.period if length >= market.period else market.period / _WINDOWS
        length = length // unit * unit
    return length


def long_hindsight(market: Market, steps: int, seed: int) -> Hindsight | None:
    """Estimate from at most `steps` arrivals. Returns None if items wait too long for a window that can be solved."""
    margin = _MARGIN * market.patience_distribution.memories[market.rates > 0].max()
    if math.isinf(margin):
        return None
    length = _window_length(market, steps, margin)
    if length <= margin:
        return None
    spacing = market.period / _WINDOWS if market.period else 0.0
    costs = []
    for window in range(_WINDOWS):
        rng = np.random.default_rng([seed, _STREAM, window])
        try:
            costs.append(_window_cost(market, rng, window * spacing, margin, length))
        except TooManyStatesError:
            return None
    return Hindsight(float(np.mean(costs)), half_width_of_mean(costs), relaxed=not market.graph.two_sided)
