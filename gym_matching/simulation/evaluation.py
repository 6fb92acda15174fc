"""`evaluate`: a policy's long-run cost by simulation, with a 95% interval."""

from gym_matching.arguments import whole_number
from gym_matching.interop.convert import PolicyLike, evaluation_target
from gym_matching.lookup import ModelLike
from gym_matching.simulation.early_stop import GrowthWatch
from gym_matching.simulation.estimation import Estimate, estimate_of, estimate_over_log, unstable_estimate
from gym_matching.simulation.methods import choose_execution
from gym_matching.simulation.replications import QUARTERS, REPLICATIONS, empty_queues, plan_for, replicate
from gym_matching.simulation.stability import run_stability_test
from gym_matching.support import Progress
from gym_matching.support.threads import job_count, single_threaded_blas

DEFAULT_STEPS = 5_000_000
LEAST_STEPS = REPLICATIONS * QUARTERS


def evaluate(
    model: ModelLike,
    policy: PolicyLike,
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    *,
    progress: Progress | None = None,
    jobs: int | None = None,
) -> Estimate:
    """Estimate a policy's long-run average cost by simulation, and test whether it is stable.

    The cost is η in equation (1) of the paper. For an environment that was made with `log=`, the result is instead the
    mean cost of 2 to 16 replays of that log. Its interval is then over their seeds, and `stable` is None.

    Args:
        model: A `Model`, a `Market`, a scenario's name or environment id, a model file's path, or an environment.
        policy: A name with optional parameters, such as "h-mwt:tau=13,beta=3", a `Policy`, a saved agent's directory
            or .npz file, a function from an observation to an action, or a Stable-Baselines3 or sb3-contrib model.
            A function with a parameter `action_mask` gets the mask too.
        steps: The slots, or a market's arrivals, to measure: at least 64. They are shared among 16 replications, each
            of which first runs a warm-up that is not counted.
        seed: Fixes the arrivals. Policies that are evaluated with one seed face the same ones.
        progress: A function that is called now and then with the fraction of the run that is done, which never falls.
        jobs: The most cores to use, by default all. The result does not depend on it.

    Returns:
        The estimate with its 95% interval. An unstable policy gets an infinite cost and a note, and raises nothing.
        With `max_matches=1`, that is every policy, unless every pair that can arrive is an edge.

    Raises:
        PolicyError: If `policy` is not a policy for this graph, or makes a decision that is not feasible.
        ValueError: If `steps`, `seed` or `jobs` is not a whole number in its range.

    Example:
        >>> import gym_matching as gm
        >>> estimate = gm.evaluate("N", "maxweight", steps=200_000, jobs=1)
        >>> round(estimate.mean, 1), estimate.stable
        (30.9, True)
    """
    target = evaluation_target(model)
    policy = target.policy(policy)
    model = target.model
    steps = whole_number(steps, "steps", LEAST_STEPS)
    seed = whole_number(seed, "seed")
    jobs = job_count(jobs)
    if target.log is not None:
        return estimate_over_log(model, policy, target.log, steps, seed)
    if model.why_no_policy_is_stable:
        return unstable_estimate(policy.name, 0, seed, f"unstable: {model.why_no_policy_is_stable}")

    with single_threaded_blas():
        execution = choose_execution(model, policy)
        plan = plan_for(model, steps, progress, GrowthWatch(execution))
        run = replicate(execution, empty_queues(model), seed, plan, jobs)
        stability = run_stability_test(model, run)
        return estimate_of(model, policy, run, stability, seed)
