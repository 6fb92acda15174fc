"""Running independent replications of a policy by the chosen method, on arrivals that depend on the seed alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gym_matching.errors import TooManyStatesError
from gym_matching.interop.agent import ExternalAgent
from gym_matching.model import AnyModel
from gym_matching.policy import Policy
from gym_matching.relaxations.workload import memory_steps, typical_queue
from gym_matching.simulation.audit import NotDeterministicError, audit_opening, copy_before_audit
from gym_matching.simulation.methods import Execution, Method, choose_execution
from gym_matching.simulation.runners.base import Runner, Tally, Window, replication_generators
from gym_matching.simulation.runners.cached import CachedRunner
from gym_matching.simulation.runners.players import BatchPlayer, EnvironmentPlayer, Player, players_for
from gym_matching.simulation.runners.transitions import TransitionTable
from gym_matching.simulation.runners.uncached import UncachedRunner
from gym_matching.support import Array, Progress, share

REPLICATIONS = 16
QUARTERS = 4  # The stability test compares this many windows of each replication.

_MOST_CACHED_STATES = 300_000
_FIRST_BLOCK = 2**9  # Blocks of steps start short, so that queues which run away are stopped early.

# A memory is the number of steps in which the queues forget where they started: see `memory_steps`.
_WARM_UP_MEMORIES = 10
_LEAST_WARM_UP = 2_000
_MEASURED_PER_WARM_UP_STEP = 10  # The warm-up is cut short to keep this ratio.
# A market's control variates may not undo the empty start. After 7 memories, less than a thousandth of it is left.
_REQUIRED_MEMORIES = {"model": 0, "market": 7}
_MOST_WARM_UP_PER_MEASURED_STEP = 3  # Even that requirement is cut short here.

# Queues have run away when their total has grown by the largest of these three, which no useful policy allows.
_RUNAWAY_ITEMS = 4_000
_RUNAWAY_TYPICAL_QUEUES = 400
_RUNAWAY_ITEMS_PER_CLASS = 40


Watch = Callable[[Runner, int, int], bool]
"""From a runner, the steps that it has made and those of its whole plan, to whether its queues are sure to run away."""


class Plan(NamedTuple):
    """Each replication runs `warm_up` steps that are not measured, and then each of the `windows`."""

    windows: Sequence[int]
    warm_up: int = 0
    progress: Progress | None = None
    may_stop: bool = True  # Whether to stop early when the queues run away.
    watch: Watch | None = None  # Asked after each block of steps, unless the run is made in parts.


@dataclass(frozen=True)
class Run:
    """What happened in each window, as (windows, replications) arrays. Totals count the items that never abandon."""

    runner: Runner
    queues: Array  # Where the replications ended, as (replications, classes).
    measured_steps: int  # In the finished windows of all the replications.
    window_steps: Array  # The steps in each window that was finished, as (windows,).
    costs: Array  # The mean of c·Q.
    levels: Array  # The mean total queue.
    floors: Array  # The least total queue.
    shrank: Array  # Whether the total queue could ever fall.
    ran_away: bool  # Whether the run stopped early, because a replication passed `runaway_level` or was sure to.
    totals: Array  # As in `Window`.
    memory_levels: Array  # The same.
    has_memory: bool = False  # Whether the policy may remember more than the state.
    parts: int = 1  # The replications are this many groups, each of which continues the one before.
    note: str = ""


def empty_queues(model: AnyModel, replications: int = REPLICATIONS) -> Array:
    return np.zeros((replications, len(model.classes)), dtype=np.int64)


def runaway_level(model: AnyModel) -> float:
    """A growth in the total queue that no useful policy allows."""
    return max(
        _RUNAWAY_ITEMS,
        _RUNAWAY_TYPICAL_QUEUES * typical_queue(model),
        _RUNAWAY_ITEMS_PER_CLASS * len(model.classes),
    )


def never_backwards(progress: Progress | None) -> Progress | None:
    """Progress for work that may start again. Each new start shares out what the last one left."""
    if progress is None:
        return None
    start = 0.0
    latest = 0.0

    def report(fraction: float) -> None:
        nonlocal start, latest
        if fraction < latest:
            start += (1 - start) * latest
        latest = fraction
        progress(min(1.0, start + (1 - start) * fraction))

    return report


def plan_for(model: AnyModel, steps: int, progress: Progress | None = None, watch: Watch | None = None) -> Plan:
    """Share `steps` among the replications, each of which runs a warm-up and then four quarters."""
    length = steps // REPLICATIONS
    windows = np.diff(np.arange(QUARTERS + 1) * length // QUARTERS).tolist()
    memory = memory_steps(model)
    usual = min(length / _MEASURED_PER_WARM_UP_STEP, max(_LEAST_WARM_UP, _WARM_UP_MEMORIES * memory))
    required = min(_MOST_WARM_UP_PER_MEASURED_STEP * length, _REQUIRED_MEMORIES[model.kind] * memory)
    return Plan(windows, int(max(usual, required)), progress, watch=watch)


def simulate(model: AnyModel, policy: Policy, queues: Array, seed: int, plan: Plan, jobs: int = 1) -> Run:
    """Choose how to run the policy, and run one replication from each row of `queues`."""
    return replicate(choose_execution(model, policy), queues, seed, plan, jobs)


def replicate(execution: Execution, queues: Array, seed: int, plan: Plan, jobs: int = 1) -> Run:
    """Run one replication from each row of `queues`, and start again with a fallback if the first method fails.

    An agent that plays in the user's environment starts where that environment does.
    """
    if execution.method is Method.USERS_ENVIRONMENT:
        return _run_by(execution.method, execution, queues, seed, plan, jobs)
    plan = plan._replace(progress=never_backwards(plan.progress))
    unaudited = copy_before_audit(execution.policy) if execution.audited else execution.policy
    try:
        if execution.audited:
            audit_opening(execution.model, execution.policy)
        try:
            return _run_by(execution.method, execution, queues, seed, plan, jobs)
        except TooManyStatesError:
            if execution.method is not Method.CACHED_DECISIONS:
                raise
        # Outside the handler, whose traceback would keep the full cache in memory.
        return _run_by(execution.if_too_many_states, execution, queues, seed, plan, jobs)
    except NotDeterministicError:
        execution = execution._replace(policy=unaudited)
    run = _run_by(execution.if_not_deterministic, execution, queues, seed, plan, jobs)
    return replace(run, note="it has memory or chance, so it was asked in every slot")


def _run_by(method: Method, execution: Execution, queues: Array, seed: int, plan: Plan, jobs: int) -> Run:
    model = execution.model
    policy = execution.policy
    match method:
        case Method.CACHED_DECISIONS:
            table = TransitionTable(model, policy, _MOST_CACHED_STATES, execution)
            runner = CachedRunner(table, queues, seed, jobs)
            run = run_replications(runner, model, plan)
            if runner.visits.any():
                table.audit(runner.visits.sum(axis=1))
            return run
        case Method.COMPILED_RULE | Method.BATCHED_CALLS | Method.SEPARATE_COPIES:
            players = players_for(method, execution, queues, seed)
            run = run_replications(UncachedRunner(model, players, queues, jobs, policy.safeguard_rule), model, plan)
            return replace(run, has_memory=not policy.deterministic)
        case Method.UNBROKEN_RUN:
            policy.reset(seed)
            player = BatchPlayer(model, policy, queues[:1], replication_generators(seed, 1))
            return _run_in_parts(model, policy, player, queues[:1], len(queues), plan)
        case Method.USERS_ENVIRONMENT:
            assert isinstance(policy, ExternalAgent)
            with policy.environment_for_scoring(model) as env:
                in_env = EnvironmentPlayer(model, policy, env, len(queues), seed)
                return _run_in_parts(model, policy, in_env, in_env.queues, len(queues), plan)


def run_replications(runner: Runner, model: AnyModel, plan: Plan) -> Run:
    """Take a runner through the plan, in blocks of steps, until the plan ends or the queues run away."""
    limit = np.inf
    if plan.may_stop:
        limit = 2 * runner.queues.sum(axis=1).max() + runaway_level(model)
    stages = [(length, True) for length in plan.windows]
    if plan.warm_up:
        stages.insert(0, (plan.warm_up, False))
    all_steps = plan.warm_up + sum(plan.windows)

    windows: list[Window] = []
    done = 0
    block = _FIRST_BLOCK
    ran_away = False
    for length, measured in stages:
        end = done + length
        while done < end and not ran_away:
            steps = min(block, runner.block, end - done)
            runner.advance(steps, measured)
            done += steps
            block = min(2 * block, runner.block)
            ran_away = bool(runner.queues.sum(axis=1).max() > limit)
            if plan.watch and not ran_away:
                ran_away = plan.watch(runner, done, all_steps)
            if plan.progress:
                plan.progress(done / all_steps)
        if ran_away:
            break
        window = runner.close_window(measured)
        if measured:
            windows.append(window)

    lengths = np.array(plan.windows[: len(windows)])
    shape = (len(windows), len(runner.queues))
    sums = np.reshape([window.sums for window in windows], (*shape, len(model.classes)))
    means = sums / lengths[:, None, None]
    return Run(
        runner,
        queues=runner.queues,
        measured_steps=len(runner.queues) * int(lengths.sum()),
        window_steps=lengths,
        costs=means @ model.costs,
        levels=means @ ~model.dynamics.can_leave,
        floors=np.reshape([window.floors for window in windows], shape),
        shrank=np.reshape([window.shrank for window in windows], shape),
        ran_away=ran_away,
        totals=np.array([window.totals for window in windows]),
        memory_levels=np.array([window.memory_levels for window in windows]),
    )


def _run_in_parts(model: AnyModel, policy: Policy, player: Player, queues: Array, replications: int, plan: Plan) -> Run:
    """Cut a player's long runs into parts that stand in for replications. Each part has its own warm-up."""
    parts = replications // player.replications
    runs: list[Run] = []
    tallies: list[Tally] = []
    for part in range(parts):
        runner = UncachedRunner(model, [player], queues, safeguard_rule=policy.safeguard_rule)
        run = run_replications(runner, model, plan._replace(progress=share(plan.progress, part, parts), watch=None))
        if run.ran_away:
            return run
        runs.append(run)
        tallies.extend(runner.tallies)
        queues = runner.queues
    runner.tallies = tallies  # The last runner then summarises all the parts.
    return replace(
        runs[-1],
        queues=runner.queues,
        measured_steps=sum(run.measured_steps for run in runs),
        costs=np.hstack([run.costs for run in runs]),
        levels=np.hstack([run.levels for run in runs]),
        floors=np.hstack([run.floors for run in runs]),
        shrank=np.hstack([run.shrank for run in runs]),
        totals=np.hstack([run.totals for run in runs]),
        has_memory=True,
        parts=parts,
    )
