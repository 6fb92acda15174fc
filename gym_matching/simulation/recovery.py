"""Whether a policy drains large queues, which its steady state never shows."""

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.policy import Policy
from gym_matching.relaxations.workload import drain_rate, memory_steps, typical_queue
from gym_matching.simulation.replications import Plan, runaway_level, simulate
from gym_matching.support import Array

_MOST_STARTS = 25
_STAGES = 20  # After each, the starts that have recovered are dropped.
_TIMES_THE_DRAIN = 4  # Each start gets this many times as long as the bottleneck needs to drain it.
_MEMORIES = 20  # It also gets this many times the queues' memory, for chance.
_GROWTH = 4  # A total of this many times `units`, beyond the runaway level, ends the test.


def _starts(model: AnyModel, units: int) -> Array:
    """Queues with `units` in one demand and one supply class, or in one class of a market without sides."""
    first_supply = len(model.demand)
    supplies = len(model.supply)
    pairs = np.random.default_rng(0).permutation(first_supply * max(supplies, 1))[:_MOST_STARTS]
    filled = [pairs // supplies, first_supply + pairs % supplies] if supplies else [pairs]
    queues = np.zeros((len(pairs), len(model.classes)), dtype=np.int64)
    for classes in filled:
        queues[np.arange(len(pairs)), classes] = units * model.dynamics.lasting[classes]
    return queues


def recovers(model: AnyModel, policy: Policy, units: int = 1_000, usual: float = 0.0) -> bool:
    """Start with `units` in one demand and one supply class. Do the queues always return to their usual size?

    Every pair of classes is tried, or 25 of them in a larger model. The bottleneck drains at rate δ,
    and each start gets four times as long as that takes. `usual` is the policy's own mean total queue,
    if that is known and above a good policy's.
    """
    if model.dynamics.can_leave.all():
        return True
    queues = _starts(model, units)
    horizon = _TIMES_THE_DRAIN * units / drain_rate(model) + _MEMORIES * memory_steps(model)
    usual = max(usual, 2 * typical_queue(model) + len(model.classes))
    for stage in range(_STAGES):
        run = simulate(model, policy, queues, stage, Plan([int(horizon / _STAGES) + 1]))
        if run.ran_away or run.queues.sum(axis=1).max() > _GROWTH * units + runaway_level(model):
            return False
        (floors,) = run.floors
        queues = run.queues[floors > usual].astype(np.int64)
        if not len(queues):
            return True
    return False
