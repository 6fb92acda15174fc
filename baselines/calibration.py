"""Choosing the few numbers of a guide, by short simulations on fixed arrivals."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from gym_matching.model import Model
from gym_matching.policy import Policy
from gym_matching.relaxations.afterstate_value import (
    LEAST_BLEND,
    AfterstateValue,
    summed_afterstate_value,
    with_joint_table,
)
from gym_matching.relaxations.closed_sets import local_workloads
from gym_matching.simulation.replications import empty_queues
from gym_matching.simulation.runners.players import players_of
from gym_matching.simulation.runners.uncached import UncachedRunner
from gym_matching.support.threads import serial_algebra

SEED = 2**41
"""No score is reported on these arrivals."""
# The search moves one number at a time, by this factor.
_FACTOR = 3.0
_MOST_MOVES = 4
_BLENDS = LEAST_BLEND, 0.2, 1.0
_NOISE = 0.003  # A table that fixes every workload is kept unless a trial shows it worse by this share.
_SLIGHT = 0.02
_CLEAR_WIN = 0.02
_LOCAL_SHARES = 0.15, 0.45
# Slots × (classes + edges + sets), and slots.
_TRIAL_WORK = 5e7
_LONGEST_TRIAL = 250_000


def trial_cost(policy: Policy, slots: int, seed: int = SEED, chains: int = 1, jobs: int = 1) -> float:
    """The plain mean of c·Q. On common arrivals its noise mostly cancels between like policies."""
    model = policy.model
    starts = empty_queues(policy.model, chains)
    runner = UncachedRunner(model, players_of(model, policy, starts, seed), starts, jobs)
    for _ in range(-(-slots // (chains * runner.block))):
        runner.advance(min(runner.block, -(-slots // chains)), measured=False)
    return float(runner.close_window(False).sums.sum(axis=0) @ model.costs)


@lru_cache(maxsize=4)
def calibrated(model: Model, policy_of: Callable[[AfterstateValue], Policy]) -> AfterstateValue:
    """The best sum that a search finds, with the joint table if that is no worse."""
    plain = summed_afterstate_value(model)
    if not plain.sets:
        return plain
    joint = with_joint_table(plain)
    deltas = np.array([each.delta for each in plain.workloads])
    # This sum only guards the tightest sets, so it does not hold the queues outside the table's box.
    cautious = {"weights": deltas.min() ** 2 / deltas, "epsilon": _SLIGHT}
    slots = int(min(_LONGEST_TRIAL, _TRIAL_WORK / (len(model.classes) + len(model.edges) + len(plain.sets))))
    best = plain
    least = math.inf

    def improves(guide: AfterstateValue, allowance: float = -1e-9) -> bool:
        nonlocal best, least
        if better := (cost := trial_cost(policy_of(guide), slots)) < least * (1 + allowance):
            best = guide
            least = cost
        return better

    with serial_algebra():
        improves(plain.changed(**cautious | {"epsilon": 1.0}))
        if joint.fixed.all() and improves(joint.changed(**cautious, blend=LEAST_BLEND), _NOISE):
            return best
        improves(plain)
        for name in "weights", "epsilon":
            for factor in _FACTOR, 1 / _FACTOR:
                moves = 0
                while moves < _MOST_MOVES and improves(best.changed(**{name: getattr(best, name) * factor})):
                    moves += 1
                if moves:
                    break
        searched = {"weights": best.weights, "epsilon": best.epsilon}
        for blend in _BLENDS:
            improves(joint.changed(**cautious, blend=blend))
        # Another sum can keep the queues outside the box, too seldom for a trial to show. So it must win clearly.
        improves(joint.changed(**searched, blend=1.0), -_CLEAR_WIN)
        if local := local_workloads(model):
            # A set's term curves as c/δ, and the squares as εc. This weight puts the two on one scale.
            without = best
            even = best.epsilon * float(np.median([each.delta for each in local]))
            for share in _LOCAL_SHARES:
                improves(without.extended(local, share * even))
    return best
