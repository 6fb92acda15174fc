"""Replays of one log with several seeds, and their two intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gym_matching.simulation.markets.days import half_width_over_days
from gym_matching.simulation.replay import Replay
from gym_matching.support import Array
from gym_matching.support.intervals import half_width_of_mean

_ARRIVALS = 400_000  # Over all the seeds. A longer log varies less from seed to seed, and so needs fewer.
_LEAST_DRAWS = 4
_MOST_DRAWS = 32


@dataclass(frozen=True)
class LogCost:
    """A mean cost over seeds, or the difference of two, with the half-widths of two 95% intervals.

    Attributes:
        mean: The cost per unit of time, or the difference, averaged over the seeds.
        over_seeds: The uncertainty that random patience and ties leave, on these very days. None with one seed.
        over_days: How far the mean of many more days like them may differ. None where the log has too few days.
        warnings: Each doubt about the replays behind it, as a sentence.

    Example:
        >>> import pandas as pd
        >>> import gym_matching as gm
        >>> log = pd.DataFrame({"time": [0, 1], "side": ["demand", "supply"], "class": ["d1", "s1"], "patience": 9})
        >>> table = gm.benchmark("Rides", log=log, baselines=["greedy"], draws=2, jobs=1)
        >>> round(table.cost("greedy").mean, 2)
        -4.5
    """

    mean: float
    over_seeds: float | None
    over_days: float | None
    warnings: tuple[str, ...] = field(default=(), repr=False, compare=False)

    @property
    def cost(self) -> float:
        """The mean cost or difference, which is the same as `mean`."""
        return self.mean


def default_draws(arrivals: int) -> int:
    """The default number of seeds for a log of this length."""
    return int(np.clip(_ARRIVALS // arrivals, _LEAST_DRAWS, _MOST_DRAWS))


def _day_costs(replays: Sequence[Replay]) -> Array:
    return np.array([each.day_costs for each in replays])


def log_cost(replays: Sequence[Replay], less: Sequence[Replay] = ()) -> LogCost:
    """The mean cost of these replays, minus that of `less`: another policy's replays with the same seeds."""
    costs = _day_costs(replays)
    if less:
        costs = costs - _day_costs(less)
    lengths = np.array(replays[0].day_lengths)
    by_seed = costs.sum(axis=1) / lengths.sum()
    over_seeds = half_width_of_mean(by_seed) if len(by_seed) > 1 else None
    return LogCost(float(by_seed.mean()), over_seeds, half_width_over_days(costs.mean(axis=0), lengths))
