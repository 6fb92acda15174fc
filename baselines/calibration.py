"""Choosing the few numbers of a guide, by short simulations on fixed arrivals."""

from collections.abc import Callable
from functools import lru_cache

from gym_matching.model import Model
from gym_matching.policy import Policy
from gym_matching.simulation.chains import empty_queues
from gym_matching.simulation.runners.direct import Direct
from gym_matching.simulation.runners.players import players_of
from gym_matching.support.threads import serial_algebra
from gym_matching.workload.guide import LEAST_BLEND, Guide, sum_guide, with_joint_table

SEED = 2**41
"""No score is reported on these arrivals."""
_FACTOR, _MOST_MOVES = 3.0, 4  # The search moves one number at a time, by this factor.
_BLENDS = LEAST_BLEND, 0.2, 1.0
_TRIAL_WORK, _LONGEST_TRIAL = 5e7, 250_000  # Slots × (classes + edges + sets), and slots.


def trial_cost(policy: Policy, slots: int, seed: int = SEED, chains: int = 1, jobs: int = 1) -> float:
    """The plain mean of c·Q. On common arrivals its noise mostly cancels between like policies."""
    model, starts = policy.model, empty_queues(policy.model, chains)
    runner = Direct(model, players_of(model, policy, starts, seed), starts, jobs)
    for _ in range(-(-slots // (chains * runner.block))):
        runner.advance(min(runner.block, -(-slots // chains)), measured=False)
    return float(runner.close_window(False).sums.sum(axis=0) @ model.costs)


@lru_cache(maxsize=4)
def calibrated(model: Model, policy_of: Callable[[Guide], Policy]) -> Guide:
    """The joint table alone if it fixes every workload. Else the best sum, and then the best blend, if any helps."""
    plain = sum_guide(model)
    joint = with_joint_table(plain)
    if joint.fixed.all():
        return joint.changed(blend=LEAST_BLEND)
    slots = int(min(_LONGEST_TRIAL, _TRIAL_WORK / (len(model.classes) + len(model.edges) + len(plain.sets))))
    with serial_algebra():
        best, least = plain, trial_cost(policy_of(plain), slots)

        def improves(guide: Guide) -> bool:
            nonlocal best, least
            if better := (cost := trial_cost(policy_of(guide), slots)) < least * (1 - 1e-9):
                best, least = guide, cost
            return better

        for name in "weights", "epsilon":
            for factor in _FACTOR, 1 / _FACTOR:
                moves = 0
                while moves < _MOST_MOVES and improves(best.changed(**{name: getattr(best, name) * factor})):
                    moves += 1
                if moves:
                    break
        joint = joint.changed(weights=best.weights, epsilon=best.epsilon)
        for blend in _BLENDS:
            improves(joint.changed(blend=blend))
    return best
