"""Running independent chains of a policy, by whichever path suits it, on arrivals fixed by the seed."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from gym_matching.errors import TooManyStatesError
from gym_matching.model import AnyModel
from gym_matching.policy import Policy
from gym_matching.policy.outside import FunctionPolicy, OutsideAgent
from gym_matching.policy.sb3 import SB3Policy
from gym_matching.policy.wrapped.layers import borrowed
from gym_matching.simulation.audit import NotDeterministicError, audit_opening, is_audited
from gym_matching.simulation.parts import parts_of, players_of
from gym_matching.simulation.runners.base import Runner, Window, chain_generators
from gym_matching.simulation.runners.direct import Direct
from gym_matching.simulation.runners.played import EnvironmentPlayer
from gym_matching.simulation.runners.players import Player
from gym_matching.simulation.runners.table import TransitionTable
from gym_matching.simulation.runners.walk import Walk
from gym_matching.support import Array, Progress, share
from gym_matching.workload.process import typical_queue

CHAINS = 16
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


def run_chains(runner: Runner, model: AnyModel, plan: Plan) -> Run:
    limit = 2 * runner.queues.sum(axis=1).max() + runaway_level(model) if plan.may_stop else np.inf
    closed: list[Window] = []
    done, block, ran_away = 0, _FIRST_BLOCK, False
    for length, measured in [(plan.warm_up, False)] * (plan.warm_up > 0) + [(each, True) for each in plan.windows]:
        end = done + length
        while done < end and not ran_away:
            runner.advance(steps := min(block, runner.block, end - done), measured)
            done, block = done + steps, min(2 * block, runner.block)
            ran_away = bool(runner.queues.sum(axis=1).max() > limit)
            if plan.progress:
                plan.progress(done / (plan.warm_up + sum(plan.windows)))
        if ran_away:
            break
        closed += [runner.close_window(measured)][:measured]
    slots, shape = np.array(plan.windows[: len(closed)]), (len(closed), len(runner.queues))
    means = np.reshape([each.sums for each in closed], (*shape, len(model.classes))) / slots[:, None, None]
    floors, shrank = np.reshape([each.floors for each in closed], shape), [each.shrank for each in closed]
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
    tallies: list[Any] = []
    for part in range(parts := chains // player.chains):
        runner = Direct(model, [player], queues, hand_over=policy.hand_over)
        runs.append(run_chains(runner, model, plan._replace(progress=share(plan.progress, part, parts))))
        if runs[-1].ran_away:
            return runs[-1]
        tallies, queues = tallies + runner.tallies, runner.queues
    runner.tallies = tallies
    fields = "costs", "levels", "floors", "shrank"
    joined: dict[str, Any] = {name: np.hstack([getattr(run, name) for run in runs]) for name in fields}
    return replace(runs[-1], **joined)


def _played(model: AnyModel, agent: OutsideAgent, chains: int, seed: int, plan: Plan) -> Run:
    with borrowed(agent.route.env, model, agent.invalid_action) as endless:
        player = EnvironmentPlayer(model, agent, endless, chains, seed)
        return run_unbroken(model, agent, player, player.queues, chains, plan)


def _as_it_is_now(policy: Policy) -> Callable[[], Policy]:
    """A way back to the policy before any audit touched its memory, where it can be copied."""
    if is_audited(policy) and not isinstance(policy, SB3Policy):
        with suppress(Exception):
            if isinstance(policy, FunctionPolicy):
                function = cloudpickle.loads(cloudpickle.dumps(policy.function))
                return lambda: policy.with_function(function)
            untouched = cloudpickle.loads(cloudpickle.dumps(policy))
            return lambda: untouched
    return lambda: policy


def _side_by_side(model: AnyModel, policy: Policy, queues: Array, seed: int, plan: Plan, jobs: int) -> Run:
    """If remembering decisions takes too many states, start again without it."""
    if is_audited(policy):
        audit_opening(model, policy)
    if policy.deterministic and len(model.dynamics) <= _TABLE_PAIRS:
        with suppress(TooManyStatesError):
            walk = Walk(TransitionTable(model, policy, _TABLE_STATES), queues, seed, jobs)
            run = run_chains(walk, model, plan)
            if walk.visits.any():
                walk.table.audit(walk.visits.sum(axis=1))
            return run
    players = players_of(model, policy, queues, seed)
    return run_chains(Direct(model, players, queues, jobs, policy.hand_over), model, plan)


def simulate(model: AnyModel, policy: Policy, queues: Array, seed: int, plan: Plan, jobs: int = 1) -> Run:
    """One chain from each row of `queues`.

    A memory that may lie outside the policy, as in a function's closure, cannot be copied for each chain. Such a policy
    plays one unbroken chain instead. An agent that has to play in its environment starts where that does.
    """
    if isinstance(policy, OutsideAgent) and not (policy.deterministic and policy.route.certain):
        return _played(model, policy, len(queues), seed, plan)
    restore = _as_it_is_now(policy)
    try:
        return _side_by_side(model, policy, queues, seed, plan, jobs)
    except NotDeterministicError:
        policy = restore()
    if isinstance(policy, OutsideAgent):
        run = _played(model, policy, len(queues), seed, plan)
    else:
        policy.reset(seed)
        player = parts_of(model).batch_player(model, policy, queues[:1], chain_generators(seed, 1))
        run = run_unbroken(model, policy, player, queues[:1], len(queues), plan)
    return replace(run, note="it has memory or chance, so it was asked in every slot")


def empty_queues(model: AnyModel, chains: int = CHAINS) -> Array:
    return np.zeros((chains, len(model.classes)), dtype=np.int64)
