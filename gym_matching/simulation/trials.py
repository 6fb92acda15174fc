"""Episodes for a parameter search. They report what an environment would show, and nothing else of the model."""

from collections.abc import Callable, Sequence
from functools import cache, partial, singledispatch
from typing import NamedTuple

import numpy as np

from gym_matching.engine.market import poisson_engine
from gym_matching.model import AnyModel, Market, Model
from gym_matching.model.transition import add_arrival
from gym_matching.policy.compiled import Kernel, KernelRule
from gym_matching.support import Array
from gym_matching.support.jit import specialised

Seed = Sequence[int]


class Trial(NamedTuple):
    reward: float  # The sum of the environment's rewards.
    queue: Array  # What the last decision left.
    mean_items: float  # The mean total of the observations.


kernel: Kernel  # `specialised` binds it in each copy of `_play_slots`.


def _play_slots(x: Array, demand: Array, supply: Array, chosen: Array, parameters: object, sums: Array) -> None:
    """Add each slot's state to `sums`. Unlike `StateRule.play`, this keeps no record of the edges, to save time."""
    for slot in range(len(demand)):
        add_arrival(x, demand[slot], supply[slot])
        for i in range(len(x)):
            sums[i] += x[i]
        for k in range(len(chosen)):
            chosen[k] = -1
        kernel(x, chosen, parameters)  # noqa: F821


@cache
def _slot_loop(kernel: Kernel) -> Callable[..., None]:
    return specialised(_play_slots, kernel=kernel)


class _SlotTrials:
    """The arrivals of a `Model` are drawn once, for all the rules."""

    def __init__(self, model: Model, queue: Array, steps: int, seed: Seed) -> None:
        self._model = model
        self._queue = queue
        (events,) = model.dynamics.draw([np.random.default_rng(seed)], steps)
        self._demand = model.dynamics.demand.astype(np.uint16).take(events)
        self._supply = model.dynamics.supply.astype(np.uint16).take(events)

    def __call__(self, rule: KernelRule) -> Trial:
        queue = self._queue.copy()
        sums = np.zeros_like(self._queue)
        chosen = np.empty(self._model.max_matches, np.int64)
        _slot_loop(rule.kernel)(queue, self._demand, self._supply, chosen, rule.parameters, sums)
        return Trial(-float(self._model.costs @ sums), queue, float(sums.sum()) / len(self._demand))


def _market_trial(market: Market, queue: Array, steps: int, seed: Seed, rule: KernelRule) -> Trial:
    engine = poisson_engine(market, [np.random.default_rng(seed)], queue[None])
    totals = engine.run(rule, steps)
    return Trial(totals.reward, engine.counts[0] * market.dynamics.lasting, totals.items_seen / steps)


@singledispatch
def common_trials(model: AnyModel, queue: Array, steps: int, seed: Seed) -> Callable[[KernelRule], Trial]:
    """A function that plays any rule for `steps` from `queue`, always on the same arrivals. Threads may share it."""
    raise NotImplementedError


@common_trials.register
def _trials_of_model(model: Model, queue: Array, steps: int, seed: Seed) -> Callable[[KernelRule], Trial]:
    return _SlotTrials(model, queue, steps, seed)


@common_trials.register
def _trials_of_market(market: Market, queue: Array, steps: int, seed: Seed) -> Callable[[KernelRule], Trial]:
    return partial(_market_trial, market, queue, steps, seed)
