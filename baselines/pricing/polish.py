"""A direct search that moves each class's prices a little.

The fit makes V right on average. Where a few classes interact strongly, no sum of prices is right everywhere, and
other prices can decide better. CMA-ES looks for those, on trials with common arrivals.
"""

from collections.abc import Sequence

import numpy as np
from cmaes import CMA

from gym_matching.model import Market
from gym_matching.relaxations.fluid import fluid_optimum
from gym_matching.relaxations.prices import Prices, links_of
from gym_matching.simulation.trials import common_trials
from gym_matching.support import Array

from .rule import rule_of

_MOST_CLASSES = 10
_GENERATIONS = 40
_POPULATION = 12
_TRIAL_STEPS = 30_000
_LEAST_MEMORIES = 100  # In a trial, which starts empty.
_FIRST_SPREAD = 0.05  # Of the worth of a match.
_AVERAGED = 10  # The means of the last generations make the result.


def trial_costs(market: Market, candidates: Sequence[Prices], steps: int, seed: Sequence[int]) -> list[float]:
    """On common arrivals. An item that can never leave is charged for at the end, or hoarding would look cheap."""
    graph = links_of(market, arriving=False)
    play = common_trials(market, np.zeros(len(market.classes), np.int64), steps, seed)
    dues = np.where(np.isinf(market.patience), -fluid_optimum(market).shadow.clip(max=0), 0)
    trials = [play(rule_of(market, prices, graph)) for prices in candidates]
    return [float(dues @ trial.queue - trial.reward) for trial in trials]


def can_polish(market: Market) -> bool:
    return len(market.classes) <= _MOST_CLASSES and _LEAST_MEMORIES * market.memory <= _TRIAL_STEPS


def polished(market: Market, prices: Prices, worth: float, seed: int) -> Prices:
    """Each class gets a shift, and a rise with the logarithm of its queue, of at most `worth`. Its last step stays."""
    classes = np.repeat(np.arange(len(market.classes)), prices.longest + 1)
    counts = np.minimum(np.arange(len(classes)) - prices.starts[classes], prices.longest[classes] - 1)

    def moved(numbers: Array) -> Prices:
        shifts, rises = worth * numbers.clip(-1, 1).reshape(2, -1)[:, classes]
        return prices._replace(table=prices.table + (counts > 0) * shifts + np.log(counts.clip(min=1)) * rises)

    search = CMA(np.zeros(2 * len(market.classes)), _FIRST_SPREAD, seed=0, population_size=_POPULATION)
    means = []
    for generation in range(_GENERATIONS):
        candidates = [search.ask() for _ in range(_POPULATION)]
        costs = trial_costs(market, [moved(each) for each in candidates], _TRIAL_STEPS, [seed, generation])
        search.tell(list(zip(candidates, costs, strict=True)))
        means.append(search.mean.copy())
    return moved(np.mean(means[-_AVERAGED:], axis=0))
