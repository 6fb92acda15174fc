"""Running independent chains of a policy, by whichever path suits it, on arrivals fixed by the seed."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import cloudpickle
import numpy as np

from gym_matching.errors import TooManyStatesError
from gym_matching.interop.agent import ExternalAgent
from gym_matching.interop.functions import FunctionPolicy
from gym_matching.model import AnyModel
from gym_matching.policy import Policy
from gym_matching.relaxations.workload import typical_queue
from gym_matching.simulation.audit import NotDeterministicError, audit_opening, is_audited
from gym_matching.simulation.runners.base import Runner, Tally, Window, replication_generators
from gym_matching.simulation.runners.cached import CachedRunner
from gym_matching.simulation.runners.played import EnvironmentPlayer
from gym_matching.simulation.runners.players import BatchPlayer, Player, players_of
from gym_matching.simulation.runners.transitions import TransitionTable
from gym_matching.simulation.runners.uncached import UncachedRunner
from gym_matching.support import Array, Progress, share

REPLICATIONS = 16
_TABLE_PAIRS = 40  # Each remembered state costs one decision for every arrival pair.
_TABLE_STATES = 300_000
_FIRST_BLOCK = 2**9  # Blocks start short, so that queues which run away are stopped early.


class Plan(NamedTuple):
    """Each chain runs `warm_up` slots that are not measured, and then each of the `windows`."""

    windows: Sequence[int]
    warm_up: int = 0
    progress: Progress | None = None
    may_stop: bool = True  # Whether to give up on queues that run away.


@dataclass(frozen=True)
class Run:
    """What the chains did in each window, as (windows, chains) arrays. Totals count the items that cannot leave."""

    runner: Runner
    slots: Array  # The length of each window that was finished.
    costs: Array  # The mean of c·Q.
    levels: Array  # The mean total queue.
    floors: Array  # The least total queue.
    shrank: Array  # Whether the total queue could ever fall.
    ran_away: bool  # Whether the run stopped early, because a chain passed `runaway_level`.
    note: str = ""


def runaway_level(model: AnyModel) -> float:
    """A growth in the total queue that no useful policy allows: 400 times its order under a good one."""
    return max(4_000, 400 * typical_queue(model), 40 * len(model.classes))


def run_replications(runner: Runner, model: AnyModel, plan: Plan) -> Run:
    limit = 2 * runner.queues.sum(axis=1).max() + runaway_level(model) if plan.may_stop else np.inf
    closed: list[Window] = []
    done = 0
    block = _FIRST_BLOCK
    ran_away = False
    stretches = [(plan.warm_up, False)] if plan.warm_up else []
    stretches += [(length, True) for length in plan.windows]
    for length, measured in stretches:
        end = done + length
        while done < end and not ran_away:
            steps = min(block, runner.block, end - done)
            runner.advance(steps, measured)
            done += steps
            block = min(2 * block, runner.block)
            ran_away = bool(runner.queues.sum(axis=1).max() > limit)
            if plan.progress:
                plan.progress(done / (plan.warm_up + sum(plan.windows)))
        if ran_away:
            break
        window = runner.close_window(measured)
        if measured:
            closed.append(window)
    slots = np.array(plan.windows[: len(closed)])
    shape = (len(closed), len(runner.queues))
    means = np.reshape([each.sums for each in closed], (*shape, len(model.classes))) / slots[:, None, None]
    floors = np.reshape([each.floors for each in closed], shape)
    shrank = [each.shrank for each in closed]
    return Run(
        runner,
        slots,
        means @ model.costs,
        means @ ~model.dynamics.can_leave,
        floors,
        np.reshape(shrank, shape),
        ran_away,
    )


def run_unbroken(model: AnyModel, policy: Policy, player: Player, queues: Array, chains: int, plan: Plan) -> Run:
    """A player's chains, each cut into parts that stand in for independent ones. Each part has its own warm-up."""
    runs: list[Run] = []
    tallies: list[Tally] = []
    for part in range(parts := chains // player.chains):
        runner = UncachedRunner(model, [player], queues, safeguard_rule=policy.safeguard_rule)
        runs.append(run_replications(runner, model, plan._replace(progress=share(plan.progress, part, parts))))
        if runs[-1].ran_away:
            return runs[-1]
        tallies = tallies + runner.tallies
        queues = runner.queues
    runner.tallies = tallies
    return replace(
        runs[-1],
        costs=np.hstack([run.costs for run in runs]),
        levels=np.hstack([run.levels for run in runs]),
        floors=np.hstack([run.floors for run in runs]),
        shrank=np.hstack([run.shrank for run in runs]),
    )


def _played(model: AnyModel, agent: ExternalAgent, chains: int, seed: int, plan: Plan) -> Run:
    with agent.borrow(model) as env:
        player = EnvironmentPlayer(model, agent, env, chains, seed)
        return run_unbroken(model, agent, player, player.queues, chains, plan)


def _as_it_is_now(policy: Policy) -> Policy:
    """The policy before any audit has touched its memory, where it can be copied."""
    if isinstance(policy, FunctionPolicy):
        return policy.snapshot()
    if is_audited(policy) and not isinstance(policy, ExternalAgent):
        with suppress(Exception):
            untouched: Policy = cloudpickle.loads(cloudpickle.dumps(policy))
            return untouched
    return policy


def _side_by_side(model: AnyModel, policy: Policy, queues: Array, seed: int, plan: Plan, jobs: int) -> Run:
    """If remembering decisions takes too many states, start again without it."""
    if is_audited(policy):
        audit_opening(model, policy)
    if policy.deterministic and model.is_markov and len(model.dynamics) <= _TABLE_PAIRS:
        with suppress(TooManyStatesError):
            walk = CachedRunner(TransitionTable(model, policy, _TABLE_STATES), queues, seed, jobs)
            run = run_replications(walk, model, plan)
            if walk.visits.any():
                walk.table.audit(walk.visits.sum(axis=1))
            return run
    players = players_of(model, policy, queues, seed)
    return run_replications(UncachedRunner(model, players, queues, jobs, policy.safeguard_rule), model, plan)


def simulate(model: AnyModel, policy: Policy, queues: Array, seed: int, plan: Plan, jobs: int = 1) -> Run:
    """One chain from each row of `queues`.

    A memory that may lie outside the policy, as in a function's closure, cannot be copied for each chain. Such a policy
    plays one unbroken chain instead. An agent that has to play in its environment starts where that does.
    """
    if isinstance(policy, ExternalAgent) and policy.must_play:
        return _played(model, policy, len(queues), seed, plan)
    untouched = _as_it_is_now(policy)
    try:
        return _side_by_side(model, policy, queues, seed, plan, jobs)
    except NotDeterministicError:
        policy = untouched
    if isinstance(policy, ExternalAgent):
        run = _played(model, policy, len(queues), seed, plan)
    else:
        policy.reset(seed)
        player = BatchPlayer(model, policy, queues[:1], replication_generators(seed, 1))
        run = run_unbroken(model, policy, player, queues[:1], len(queues), plan)
    return replace(run, note="it has memory or chance, so it was asked in every slot")


def empty_queues(model: AnyModel, chains: int = REPLICATIONS) -> Array:
    return np.zeros((chains, len(model.classes)), dtype=np.int64)
