"""Running independent chains of a policy, by whichever path suits it, on arrivals fixed by the seed."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from gym_matching._support import Array, Progress
from gym_matching.errors import TooManyStatesError
from gym_matching.model import Model
from gym_matching.model.drawing import draw_pairs
from gym_matching.policy import Policy
from gym_matching.simulation.runners.direct import Direct
from gym_matching.simulation.runners.table import NotDeterministicError, TransitionTable
from gym_matching.simulation.runners.walk import Walk
from gym_matching.workload.process import typical_queue

CHAINS = 16
_TABLE_PAIRS = 40  # Each remembered state costs one decision for every arrival pair.
_TABLE_STATES = 300_000
_FIRST_BLOCK, _LARGEST_BLOCK = 2**9, 2**14


@dataclass(frozen=True)
class Run:
    """What the chains did in each window, as (windows, chains) arrays. Totals count both sides' items."""

    runner: Walk | Direct
    slots: Array  # The length of each window that was finished.
    costs: Array  # The mean of c·Q.
    levels: Array  # The mean total queue.
    floors: Array  # The least total queue.
    ran_away: bool  # Whether the run stopped early, because a chain passed `runaway_level`.


def runaway_level(model: Model) -> float:
    """A growth in the total queue that no useful policy allows: 400 times its order under a good one."""
    return max(4_000, 400 * typical_queue(model), 40 * len(model.classes))


def run_chains(
    runner: Walk | Direct,
    model: Model,
    windows: Sequence[int],
    seed: int,
    warm_up: int = 0,
    progress: Progress | None = None,
    may_stop: bool = True,
) -> Run:
    """Advance through `warm_up` slots that are not measured, and then through each window."""
    law, chains = model._arrivals, len(runner.queues)
    generators = [np.random.default_rng([seed, 1, chain]) for chain in range(chains)]
    limit = 2 * runner.queues.sum(axis=1).max() + runaway_level(model) if may_stop else np.inf
    sums, floors, done, block, ran_away = [], [], 0, _FIRST_BLOCK, False
    for length, measured in [(warm_up, False)] * (warm_up > 0) + [(length, True) for length in windows]:
        end = done + length
        while done < end and not ran_away:
            pairs = draw_pairs(law, generators, min(block, end - done))
            runner.advance(pairs, measured)
            done, block = done + pairs.shape[1], min(block * 3 // 2, _LARGEST_BLOCK)
            ran_away = bool(runner.queues.sum(axis=1).max() > limit)
            if progress:
                progress(done / (warm_up + sum(windows)))
        if ran_away:
            break
        window_sums, window_floors = runner.close_window(measured)
        if measured:
            sums.append(window_sums / length)
            floors.append(window_floors)
    means = np.reshape(sums, (-1, chains, len(model.classes)))
    return Run(
        runner,
        np.array(windows[: len(sums)]),
        means @ model.costs,
        means.sum(axis=2),
        np.array(floors),
        ran_away,
    )


def simulate(
    model: Model,
    policy: Policy,
    queues: Array,
    windows: Sequence[int],
    seed: int,
    warm_up: int = 0,
    progress: Progress | None = None,
    may_stop: bool = True,
) -> Run:
    """One chain from each row of `queues`. If remembering decisions fails, start again without it."""
    settings = model, windows, seed, warm_up, progress, may_stop
    if policy.deterministic and len(model._arrivals) <= _TABLE_PAIRS:
        with suppress(TooManyStatesError, NotDeterministicError):
            return run_chains(Walk(TransitionTable(model, policy, _TABLE_STATES), queues), *settings)
    return run_chains(Direct(model, policy, queues, np.random.SeedSequence([seed, 2])), *settings)


def empty_queues(model: Model, chains: int = CHAINS) -> Array:
    return np.zeros((chains, len(model.classes)), dtype=np.int64)
