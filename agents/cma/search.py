"""CMA-ES on the few numbers of the lookahead policy, by the `cmaes` library.

All candidates of a generation face the same arrivals, and each generation faces new ones.
"""

import numpy as np
from cmaes import CMA

from gym_matching.baselines.calibration import SEED, trial_cost
from gym_matching.support import Array
from gym_matching.support.threads import in_threads

from ..algorithm import Arrays
from ..search import GenerationalSearch
from .agent import TunedAgent, as_parameters, change_count
from .settings import CMASetup

_FIRST_STEP_SIZE = 0.6  # σ of CMA-ES.
_SEEDS_PER_RUN = 2**20  # Each generation takes one, so runs with different seeds share no arrivals.


class LookaheadSearch(GenerationalSearch):
    """Its state is the cost of every candidate so far. Replaying those costs rebuilds the search exactly."""

    def __init__(self, setup: CMASetup, steps_done: int, jobs: int = 1) -> None:
        super().__init__(setup.recipe.steps)
        self._setup = setup
        self._recipe = setup.recipe
        self._jobs = jobs
        no_change = np.zeros(change_count(setup))
        self._optimiser = CMA(
            no_change, _FIRST_STEP_SIZE, seed=setup.recipe.seed, population_size=setup.recipe.population
        )
        self._costs: list[list[float]] = []

    @property
    def update_steps(self) -> int:
        return self._recipe.population * self._recipe.trial_steps

    def _ask(self) -> list[Array]:
        return [self._optimiser.ask() for _ in range(self._recipe.population)]

    def _tell(self, candidates: list[Array], costs: list[float]) -> None:
        self._optimiser.tell(list(zip(candidates, costs, strict=True)))
        self._costs.append(costs)
        self.steps_done += self.update_steps

    def run_generation(self) -> None:
        generation = len(self._costs)
        seed = SEED + (1 + self._recipe.seed) * _SEEDS_PER_RUN + generation

        def cost(candidate: Array) -> float:
            agent = TunedAgent(self._setup, as_parameters(candidate), {})
            return trial_cost(agent, self._recipe.trial_steps, seed)

        candidates = self._ask()
        self._tell(candidates, in_threads(cost, candidates, self._jobs))

    def parameters(self) -> Arrays:
        return as_parameters(self._optimiser.mean)

    def state(self) -> Arrays:
        return {"search/costs": np.array(self._costs)}

    def restore(self, state: Arrays) -> None:
        for costs in state["search/costs"].tolist():
            self._tell(self._ask(), costs)
