"""Replays of one log with several seeds, and their two intervals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gym_matching.simulation.markets.days import half_width_over_days
from gym_matching.simulation.replay import Replay
from gym_matching.support import Array
from gym_matching.support.intervals import half_width_of_mean

_ARRIVALS = 400_000  # Over all the seeds. A longer log has less luck in each.
_LEAST_DRAWS = 4
_MOST_DRAWS = 32


@dataclass(frozen=True)
class LogCost:
    """A mean cost over seeds, or the difference of two, with the half-widths of two 95% intervals.

    Attributes:
        over_seeds: What is left of the luck of the patience and of ties, on these very days.
        over_days: How far many more days like them may differ. None where the log has too few.
    """

    mean: float
    over_seeds: float | None
    over_days: float | None


def usual_draws(arrivals: int) -> int:
    return int(np.clip(_ARRIVALS // arrivals, _LEAST_DRAWS, _MOST_DRAWS))


def _day_costs(replays: Sequence[Replay]) -> Array:
    return np.array([each.day_costs for each in replays])


def log_cost(replays: Sequence[Replay], less: Sequence[Replay] = ()) -> LogCost:
    """`less` holds another policy's replays with the same seeds."""
    costs = _day_costs(replays) - (_day_costs(less) if less else 0)
    lengths = np.array(replays[0].day_lengths)
    by_seed = costs.sum(axis=1) / lengths.sum()
    over_seeds = half_width_of_mean(by_seed) if len(by_seed) > 1 else None
    return LogCost(float(by_seed.mean()), over_seeds, half_width_over_days(costs.mean(axis=0), lengths))
