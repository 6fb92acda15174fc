"""Whether the queues are stable, judged from the raw queues of a run cut into four quarters.

Means are too noisy to tell slow growth from heavy traffic. The least total queue in a window is not:
a stable chain keeps coming back down, and the floor of an unstable one rises.
"""

import numpy as np

from gym_matching._support import Array
from gym_matching.model import Model
from gym_matching.simulation.chains import Run
from gym_matching.workload.process import memory_slots

QUARTERS = 4


def slots_to_tell(model: Model) -> int:
    """The shortest chain that can show stability."""
    return int(max(500, 3 * memory_slots(model)))


def _rise(earlier: Array, later: Array) -> float:
    """The mean rise over the chains, in standard errors."""
    change = later - earlier
    return float(change.mean() / (change.std(ddof=1) / np.sqrt(len(change)) + 1e-9))


def judge(model: Model, run: Run) -> bool | None:
    """True for stable, False for unstable, and None when the run cannot tell."""
    if run.ran_away:
        return False
    floors, slots = run.floors, run.slots.sum()
    long_enough = slots >= slots_to_tell(model)
    returned = floors[2:].min(axis=0) <= run.levels[0]
    # Chance alone lifts the total by about √(classes × slots).
    beyond_chance = floors[3] > floors[0] + 3 * np.sqrt(len(model.classes) * slots)
    climbing = (np.diff(floors[1:], axis=0) > 0).all(axis=0)
    if _rise(floors[1], floors[3]) > 5 and _rise(floors[2], floors[3]) > 3:
        return False if (long_enough and returned.sum() <= 2) or beyond_chance.all() else None
    escaping = beyond_chance & climbing
    if long_enough and escaping.any():
        return False
    return True if long_enough and (~returned).sum() <= 2 and _rise(floors[0], floors[3]) < 4 else None
