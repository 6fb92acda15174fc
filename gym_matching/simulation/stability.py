"""Whether the queues are stable, judged from the raw queues of a run cut into four quarters.

Means are too noisy to tell slow growth from heavy traffic. The least total queue in a window, its floor, is not:
a stable chain keeps coming back down, and the floor of an unstable one rises. In a market, only the classes that never
leave are counted. The others cannot grow for ever, and may take long to fill.
"""

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.relaxations.closed_sets import slowest_memory
from gym_matching.relaxations.workload import memory_steps
from gym_matching.simulation.replications import Run
from gym_matching.support import Array

QUARTERS = 4

_LEAST_SLOTS = 500  # However light the traffic, a policy's own habits need this long to show.
_MEMORIES = 3  # In this many times σ²/δ² slots, nearly every stable chain comes back down.
_MEMORIES_WITH_A_CLOCK = 10  # Where anything stays, the memory is at least a period, and each quarter must hold two.
_SHARE_OF_A_PERIOD = 0.25  # So that 16 chains see every hour.
_STRAGGLERS = 2  # Chains that may fail to come back by chance, or come back by chance, without changing the verdict.
# Rises of the floor, in standard errors over the chains. With 16 chains, chance gives 5 once in 10,000 runs.
_SURE_RISE = 5
_STILL_RISING = 3  # Over the last two quarters alone. A policy that only fills a large stock has stopped by then.
_DOUBTFUL_RISE = 4  # Over the whole run. Chance gives it once in 2,000 runs, and it only withholds "stable".
_CHANCE_SPREADS = 3  # Chance alone lifts the total by about √(classes × slots), and seldom by three times that.


def steps_to_test_stability(model: AnyModel) -> int:
    """The shortest chain that can show stability."""
    memories = _MEMORIES if model.is_markov else _MEMORIES_WITH_A_CLOCK
    rounds = _SHARE_OF_A_PERIOD * (model.period or 0) * model.rates.sum()
    return int(max(_LEAST_SLOTS, memories * memory_steps(model), rounds))


def _rise(earlier: Array, later: Array) -> float:
    """The mean rise over the chains, in standard errors."""
    change = later - earlier
    return float(change.mean() / (change.std(ddof=1) / np.sqrt(len(change)) + 1e-9))


def stability_of(model: AnyModel, run: Run) -> bool | None:
    """True for stable, False for unstable, and None when the run cannot tell."""
    if run.ran_away:
        return False
    floors = run.floors
    slots = run.slots.sum()
    long_enough = slots >= steps_to_test_stability(model)
    if not (long_enough or model.is_markov):  # A rush hour would pass for growth.
        return None
    # A total that never falls keeps every record that chance sets, so it grows for ever, however slowly.
    if not run.shrank.any() and (floors[3] > floors[1]).any():
        return False if long_enough else None
    frozen = ~run.shrank[2:].any(axis=0) & (floors[3] > floors[3].min())
    returned = (floors[2:].min(axis=0) <= run.levels[0]) & ~frozen
    beyond_chance = floors[3] > floors[0] + _CHANCE_SPREADS * np.sqrt(len(model.classes) * slots)
    if _rise(floors[1], floors[3]) > _SURE_RISE and _rise(floors[2], floors[3]) > _STILL_RISING:
        stayed_up = long_enough and returned.sum() <= _STRAGGLERS
        return False if beyond_chance.all() or (stayed_up and slots >= _MEMORIES * slowest_memory(model)) else None
    climbing = (np.diff(floors[1:], axis=0) > 0).all(axis=0)
    if long_enough and (beyond_chance & climbing).any():
        return False
    settled = (~returned).sum() <= _STRAGGLERS and _rise(floors[0], floors[3]) < _DOUBTFUL_RISE
    return True if long_enough and settled else None
