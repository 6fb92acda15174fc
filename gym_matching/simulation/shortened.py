"""`evaluate` for a caller that would rather have a rough estimate of a poor agent than wait minutes for a good one."""

from dataclasses import replace

from gym_matching.model import AnyModel
from gym_matching.policy.base import Policy
from gym_matching.simulation.early_stop import GrowthWatch
from gym_matching.simulation.estimation import Estimate, estimate_of
from gym_matching.simulation.evaluation import evaluate
from gym_matching.simulation.methods import Method, choose_execution
from gym_matching.simulation.replications import empty_queues, never_backwards, plan_for, replicate
from gym_matching.simulation.runners.base import Runner
from gym_matching.simulation.runners.cached import CachedRunner
from gym_matching.simulation.stability import run_stability_test
from gym_matching.support import Progress
from gym_matching.support.text import joined

_SHORT_STEPS = 100_000  # A small neural network takes a few seconds.
# The states that may be cached by the start of a run, and by its end. A run that is nearly done is worth finishing.
_STATES_AT_START = 30_000
_STATES_AT_END = 150_000


class _TooSlowError(Exception):
    pass


def evaluate_or_shorten(
    model: AnyModel, policy: Policy, steps: int, seed: int, *, progress: Progress | None, jobs: int
) -> Estimate:
    """The result of `evaluate`, unless the policy visits very many states. The run is then short, and says so."""
    execution = choose_execution(model, policy)
    if execution.method is not Method.CACHED_DECISIONS or execution.rule or model.why_no_policy_is_stable:
        return evaluate(model, policy, steps, seed, progress=progress, jobs=jobs)
    progress = never_backwards(progress)
    queues_grow = GrowthWatch(execution)

    def watch(runner: Runner, done: int, all_steps: int) -> bool:
        if queues_grow(runner, done, all_steps):
            return True
        most_states = _STATES_AT_START + (_STATES_AT_END - _STATES_AT_START) * done / all_steps
        if not isinstance(runner, CachedRunner) or (len(runner.table) > most_states and done < all_steps):
            raise _TooSlowError
        return False

    try:
        run = replicate(execution, empty_queues(model), seed, plan_for(model, steps, progress, watch), jobs)
    except _TooSlowError:
        uncached = execution._replace(method=execution.if_too_many_states)
        run = replicate(uncached, empty_queues(model), seed, plan_for(model, _SHORT_STEPS, progress), jobs)
        shortened = (
            f"it visits very many states, which is slow, so it ran {_SHORT_STEPS:,} {model.step_name}s: "
            "gm.evaluate runs it in full"
        )
        run = replace(run, note=joined(run.note, shortened))
    return estimate_of(model, policy, run, run_stability_test(model, run), seed)
