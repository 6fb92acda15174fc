"""Stopping the run of a slow policy, such as a neural network, as soon as it is clear that its queues grow.

Growing queues meet new states in every step, so the cache of decisions does not help, and the stability test may need
minutes. The doubling in `drift.py` needs seconds. It has its own random numbers, so a run that goes on is unchanged.
"""

import numpy as np

from gym_matching.relaxations.workload import typical_queue
from gym_matching.simulation.drift import grows_without_bound
from gym_matching.simulation.methods import Execution
from gym_matching.simulation.runners.base import Runner
from gym_matching.simulation.runners.cached import CachedRunner

_MANY_STATES = 15_000  # Twice as many as a good policy visits on the paper's network.
_LEAST_STEPS_DONE = 2_000  # Of each replication whose decisions are not cached.
# With fewer steps left in each replication, it is quicker to finish the run.
_LEAST_STEPS_LEFT = 10_000
_LEAST_STEPS_LEFT_UNBATCHED = 40_000
_HIGH_SHARE = 7 / 8  # Of the replications, which must have long queues at the same time.


class GrowthWatch:
    """Says whether to stop a run. It looks for growth once, when the run is slow and nearly all its queues are long."""

    def __init__(self, execution: Execution) -> None:
        self._execution = execution
        model = execution.model
        policy = execution.policy
        is_slow = execution.rule is None
        can_grow = not model.dynamics.can_leave.all() and not policy.safeguard_rule
        self._may_look = is_slow and can_grow and policy.deterministic and model.is_markov

    def __call__(self, runner: Runner, done: int, all_steps: int) -> bool:
        if not self._may_look or not self._saves_time(runner, done, all_steps):
            return False
        model = self._execution.model
        totals = runner.queues @ ~model.dynamics.can_leave
        if np.mean(totals > 2 * typical_queue(model) + len(model.classes)) < _HIGH_SHARE:
            return False
        self._may_look = False
        median_queue = runner.queues[np.argsort(totals)[len(totals) // 2]]
        try:
            return grows_without_bound(model, self._execution.policy, median_queue.astype(np.int64))
        except Exception:  # The policy need not work in states that it never reaches.
            return False

    def _saves_time(self, runner: Runner, done: int, all_steps: int) -> bool:
        batched = self._execution.decides_in_batches
        if all_steps - done < (_LEAST_STEPS_LEFT if batched else _LEAST_STEPS_LEFT_UNBATCHED):
            return False
        if isinstance(runner, CachedRunner):
            return batched and len(runner.table) > _MANY_STATES
        return done > _LEAST_STEPS_DONE
