"""Whether a policy drains large queues, which its steady state never shows."""

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.policy import Policy
from gym_matching.relaxations.workload import drain_rate, memory_steps, typical_queue
from gym_matching.simulation.replications import Plan, runaway_level, simulate

_MOST_STARTS = 25
_STAGES = 20


def recovers(model: AnyModel, policy: Policy, units: int = 1_000, usual: float = 0.0) -> bool:
    """Start with `units` in one demand and one supply class. Do the queues always return to their usual size?

    Every pair of classes is tried, or 25 of them in a larger model. The bottleneck drains at rate δ,
    and each start gets four times as long as that takes. `usual` is the policy's own mean total queue,
    if that is known and above a good policy's.
    """
    if model.dynamics.can_leave.all():
        return True
    split = len(model.demand)
    classes = len(model.classes)
    pairs = np.random.default_rng(0).permutation(split * (len(model.supply) or 1))[:_MOST_STARTS]
    queues = np.zeros((len(pairs), classes), dtype=np.int64)
    for column in (pairs // len(model.supply), split + pairs % len(model.supply)) if model.supply else (pairs,):
        queues[np.arange(len(pairs)), column] = units * model.dynamics.lasting[column]
    horizon = 4 * units / drain_rate(model) + 20 * memory_steps(model)
    usual = max(usual, 2 * typical_queue(model) + classes)
    for stage in range(_STAGES):
        run = simulate(model, policy, queues, stage, Plan([int(horizon / _STAGES) + 1]))
        if run.ran_away or run.runner.queues.sum(axis=1).max() > 4 * units + runaway_level(model):
            return False
        queues = run.runner.queues[run.floors[0] > usual].astype(np.int64)
        if not len(queues):
            return True
    return False
