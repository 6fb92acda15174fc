"""The stability test, which looks at the raw queues of replications that are cut into four quarters.

Means are too noisy to tell slow growth from heavy traffic. The least total queue in a window, its *floor*, is not:
stable queues keep coming back down, and the floor of unstable ones rises. In a market, only the classes that never
abandon are counted. The others cannot grow for ever, and may take long to fill.

Lengths of time are given in *memories*. One is the σ²/δ² steps in which the queues forget where they started.
"""

from typing import NamedTuple

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.relaxations.closed_sets import slowest_memory
from gym_matching.relaxations.workload import memory_steps
from gym_matching.simulation.replications import QUARTERS, REPLICATIONS, Run
from gym_matching.support import Array

_LEAST_STEPS = 500  # However light the traffic, a policy's own behaviour needs this long to show.
_MEMORIES = 3  # In this many, nearly every stable replication comes back down.
_MEMORIES_WITH_A_CLOCK = 10  # Where a class never abandons, a memory is at least a period. Each quarter must hold two.
_SHARE_OF_A_PERIOD = 0.25  # So that 16 replications see every hour.
_OUTLIERS = 2  # Replications that may fail to come back by chance, or come back by chance, without changing the result.

# Rises of the floor, in standard errors over the replications.
_SURE_RISE = 5  # With 16 replications, chance gives it once in 10,000 runs.
_STILL_RISING = 3  # Over the last two quarters alone. A policy that only fills a large stock has stopped by then.
_DOUBTFUL_RISE = 4  # Over the whole run. Chance gives it once in 2,000 runs, and it only withholds "stable".
_LEAST_ERROR = 1e-9  # Avoids a division by zero when all the replications agree.

_CHANCE_SPREADS = 3  # Chance alone lifts the total by about √(classes × steps), and seldom by three times that.

# A run that was too short is advised to take the larger of these two.
_ADVISED_TIMES_MEASURED = 4
_ADVISED_TIMES_NEEDED = 2


class Stability(NamedTuple):
    """The result of the test, with what a user should be told."""

    stable: bool | None
    note: str


def run_stability_test(model: AnyModel, run: Run) -> Stability:
    """Test a run, and describe queues that grow or advise a length for a run that was too short."""
    stable = stability_of(model, run)
    if stable:
        return Stability(True, "")
    if stable is False:
        longest = model.state_text(max(run.queues, key=np.sum))
        growth = "grow" if run.ran_away or run.shrank.any() else "never shrink"
        return Stability(False, f"unstable: the queues {growth}, and reached {longest}")
    needed = max(steps_to_test_stability(model), _MEMORIES * slowest_memory(model))
    advice = max(_ADVISED_TIMES_MEASURED * run.measured_steps, _ADVISED_TIMES_NEEDED * REPLICATIONS * needed)
    rounded = float(f"{advice:.1g}")
    return Stability(None, f"too short to tell whether it is stable: try {rounded:,.0f} steps")


def steps_to_test_stability(model: AnyModel) -> int:
    """The length of the shortest replication that can show stability."""
    memories = _MEMORIES if model.is_markov else _MEMORIES_WITH_A_CLOCK
    part_of_period = _SHARE_OF_A_PERIOD * (model.period or 0) * model.rates.sum()
    return int(max(_LEAST_STEPS, memories * memory_steps(model), part_of_period))


def stability_of(model: AnyModel, run: Run) -> bool | None:
    """True for stable, False for unstable, and None when the run cannot tell."""
    if run.ran_away:
        return False
    assert len(run.floors) == QUARTERS
    first, second, third, fourth = run.floors
    steps = run.window_steps.sum()
    long_enough = steps >= steps_to_test_stability(model)
    if not long_enough and not model.is_markov:  # A rush hour would pass for growth.
        return None

    # A total that never falls keeps every record that chance sets, so it grows for ever, however slowly.
    if not run.shrank.any() and (fourth > second).any():
        return False if long_enough else None

    # A replication has returned if, in the second half, it came down to the mean level of its first quarter.
    shrank_in_second_half = run.shrank[QUARTERS // 2 :].any(axis=0)
    stuck = ~shrank_in_second_half & (fourth > fourth.min())
    returned = (np.minimum(third, fourth) <= run.levels[0]) & ~stuck
    beyond_chance = fourth > first + _CHANCE_SPREADS * np.sqrt(len(model.classes) * steps)

    if _rise(second, fourth) > _SURE_RISE and _rise(third, fourth) > _STILL_RISING:
        if beyond_chance.all():
            return False
        stayed_up = long_enough and returned.sum() <= _OUTLIERS
        if stayed_up and steps >= _MEMORIES * slowest_memory(model):
            return False
        return None

    if not long_enough:
        return None
    climbing = (third > second) & (fourth > third)
    if (beyond_chance & climbing).any():
        return False
    if (~returned).sum() <= _OUTLIERS and _rise(first, fourth) < _DOUBTFUL_RISE:
        return True
    return None


def _rise(earlier: Array, later: Array) -> float:
    """The mean rise over the replications, in standard errors."""
    change = later - earlier
    standard_error = change.std(ddof=1) / np.sqrt(len(change))
    return float(change.mean() / (standard_error + _LEAST_ERROR))
