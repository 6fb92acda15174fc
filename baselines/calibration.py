"""Choosing the parameters of an afterstate value function, by short simulations on fixed arrivals."""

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
from gym_matching.support.threads import single_threaded_blas

SEED = 2**41
"""Far from any seed that a user would choose, so no score is reported on these arrivals."""
_FACTOR = 3.0  # The search multiplies or divides one parameter at a time by this.
_MOST_MOVES = 4  # In one direction of one parameter.
_BLENDS = LEAST_BLEND, 0.2, 1.0  # The weights to try for the summed terms, beside the joint table.
_CAUTIOUS_EPSILON = 0.02
_ROUNDING = 1e-9  # A smaller relative gain is no gain.
_NOISE = 0.003  # A table that covers every workload is kept unless a trial shows it worse by this share.
_CLEAR_GAIN = 0.02  # The relative gain that a risky candidate must show.
_LOCAL_SHARES = 0.15, 0.45  # The weights to try for the terms of small demand sets, relative to the squares.
_TRIAL_WORK = 5e7  # Slots × (classes + edges + demand sets) in one trial.
_LONGEST_TRIAL = 250_000  # Slots.


def trial_cost(policy: Policy, slots: int, seed: int = SEED, replications: int = 1, jobs: int = 1) -> float:
    """The sum of c·Q over a simulation. On common arrivals its noise mostly cancels between similar policies."""
    model = policy.model
    starts = empty_queues(policy.model, replications)
    runner = UncachedRunner(model, players_of(model, policy, starts, seed), starts, jobs)
    for _ in range(-(-slots // (replications * runner.block))):
        runner.advance(min(runner.block, -(-slots // replications)), measured=False)
    return float(runner.close_window(False).sums.sum(axis=0) @ model.costs)


class _BestSoFar:
    """The value function whose policy has had the lowest cost in a trial."""

    def __init__(self, start: AfterstateValue, policy_of: Callable[[AfterstateValue], Policy]) -> None:
        self.value = start
        self._cost = math.inf
        self._policy_of = policy_of
        work_per_slot = len(start.model.classes) + len(start.model.edges) + len(start.sets)
        self._slots = int(min(_LONGEST_TRIAL, _TRIAL_WORK / work_per_slot))

    def offer(self, candidate: AfterstateValue, least_gain: float = _ROUNDING) -> bool:
        """Keep `candidate` if it lowers the cost by more than this share, and say whether it did."""
        cost = trial_cost(self._policy_of(candidate), self._slots)
        better = cost < self._cost * (1 - least_gain)
        if better:
            self.value = candidate
            self._cost = cost
        return better

    def search_along(self, parameter: str) -> None:
        """Raise one parameter for as long as that helps. If it does not help at all, lower it."""
        for factor in _FACTOR, 1 / _FACTOR:
            moves = 0
            while moves < _MOST_MOVES:
                moved = getattr(self.value, parameter) * factor
                if not self.offer(self.value.changed(**{parameter: moved})):
                    break
                moves += 1
            if moves:
                return


@lru_cache(maxsize=4)
def calibrated(model: Model, policy_of: Callable[[AfterstateValue], Policy]) -> AfterstateValue:
    """The best sum of one-dimensional value functions that a search finds, with the joint table if that is no worse."""
    summed = summed_afterstate_value(model)
    if not summed.sets:
        return summed
    joint = with_joint_table(summed)
    deltas = np.array([workload.delta for workload in summed.workloads])
    # These weights protect the tightest sets alone, so they do not hold the queues outside the table's box.
    cautious_weights = deltas.min() ** 2 / deltas
    cautious_joint = joint.changed(weights=cautious_weights, epsilon=_CAUTIOUS_EPSILON)
    best = _BestSoFar(summed, policy_of)

    with single_threaded_blas():
        best.offer(summed.changed(weights=cautious_weights, epsilon=1.0))
        if joint.fixed.all() and best.offer(cautious_joint.changed(blend=LEAST_BLEND), least_gain=-_NOISE):
            return best.value
        best.offer(summed)
        best.search_along("weights")
        best.search_along("epsilon")
        searched_joint = joint.changed(weights=best.value.weights, epsilon=best.value.epsilon, blend=1.0)
        for blend in _BLENDS:
            best.offer(cautious_joint.changed(blend=blend))
        # Other weights can keep the queues outside the box, too seldom for a trial to show. So they must win clearly.
        best.offer(searched_joint, least_gain=_CLEAR_GAIN)
        if local := local_workloads(model):
            # A set's term has the curvature c/δ, and the squares have εc. This weight puts the two on one scale.
            without_local = best.value
            even_weight = without_local.epsilon * float(np.median([workload.delta for workload in local]))
            for share in _LOCAL_SHARES:
                best.offer(without_local.extended(local, share * even_weight))
    return best.value
