"""A direct search that moves each class's prices a little.

The fit makes V right on average. Where a few classes interact strongly, no sum of prices is right everywhere, and
other prices can decide better. CMA-ES looks for those, on trials with common arrivals.
"""

from collections.abc import Sequence

import numpy as np
from cmaes import CMA

from gym_matching.model import Market
from gym_matching.relaxations.fluid import fluid_optimum
from gym_matching.relaxations.prices import Prices, edges_by_class
from gym_matching.simulation.trials import common_trials
from gym_matching.support import Array

from .rule import rule_of

_MOST_CLASSES = 10
_GENERATIONS = 40
_POPULATION = 12
_TRIAL_STEPS = 30_000
_LEAST_MEMORIES = 100  # A trial starts empty, so it must last this many times the queues' memory.
_FIRST_SPREAD = 0.05  # The first standard deviation of the search, in units of `usual_worth`.
_AVERAGED = 10  # The means of the last generations make the result.


def trial_costs(market: Market, candidates: Sequence[Prices], steps: int, seed: Sequence[int]) -> list[float]:
    """The total cost of each candidate on common arrivals.

    An item that never abandons is charged its shadow price at the end, or hoarding such items would look cheap.
    """
    graph = edges_by_class(market, arriving=False)
    play = common_trials(market, np.zeros(len(market.classes), np.int64), steps, seed)
    final_charges = np.where(np.isinf(market.patience), -fluid_optimum(market).shadow.clip(max=0), 0)
    trials = [play(rule_of(market, prices, graph)) for prices in candidates]
    return [float(final_charges @ trial.queue - trial.reward) for trial in trials]


def can_polish(market: Market) -> bool:
    return len(market.classes) <= _MOST_CLASSES and _LEAST_MEMORIES * market.memory <= _TRIAL_STEPS


def polished(market: Market, prices: Prices, worth: float, seed: int) -> Prices:
    """Add to each class's prices a constant, and a multiple of the logarithm of its queue, each of at most `worth`.

    The last increment of each class stays, since it sets the slope at longer queues.
    """
    classes = np.repeat(np.arange(len(market.classes)), prices.longest + 1)
    counts = np.minimum(np.arange(len(classes)) - prices.starts[classes], prices.longest[classes] - 1)

    def moved(numbers: Array) -> Prices:
        shifts, rises = worth * numbers.clip(-1, 1).reshape(2, -1)[:, classes]
        return prices._replace(
            table=prices.table + np.where(counts > 0, shifts, 0) + np.log(counts.clip(min=1)) * rises
        )

    search = CMA(np.zeros(2 * len(market.classes)), _FIRST_SPREAD, seed=0, population_size=_POPULATION)
    means = []
    for generation in range(_GENERATIONS):
        candidates = [search.ask() for _ in range(_POPULATION)]
        costs = trial_costs(market, [moved(each) for each in candidates], _TRIAL_STEPS, [seed, generation])
        search.tell(list(zip(candidates, costs, strict=True)))
        means.append(search.mean.copy())
    return moved(np.mean(means[-_AVERAGED:], axis=0))
