"""CMA-ES on the few numbers of the lookahead policy, by the `cmaes` library. It needs no torch.

All candidates of a generation face the same arrivals, and each generation faces new ones.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from cmaes import CMA

from gym_matching.baselines.calibration import SEED, trial_cost
from gym_matching.support import Array
from gym_matching.support.threads import in_threads

from .agent import Layers, Setup
from .tuned import TunedAgent, parameter_count

_FIRST_SPREAD = 0.6


class Learner:
    """Its state is each candidate's cost. Telling those again rebuilds the search exactly."""

    def __init__(self, setup: Setup, steps_done: int, jobs: int = 1) -> None:
        self._setup = setup
        self._recipe = setup.recipe
        self._jobs = jobs
        start = np.zeros(parameter_count(setup))
        self._search = CMA(start, _FIRST_SPREAD, seed=setup.recipe.seed, population_size=setup.recipe.population)
        self._costs: list[list[float]] = []

    @property
    def steps_done(self) -> int:
        return len(self._costs) * self._recipe.population * self._recipe.trial_steps

    def _generation(self, costs: list[float] | None = None) -> None:
        candidates = [self._search.ask() for _ in range(self._recipe.population)]
        seed = SEED + (1 + self._recipe.seed) * 2**20 + len(self._costs)

        def cost(candidate: Array) -> float:
            return trial_cost(TunedAgent(self._setup, _as_layers(candidate), {}), self._recipe.trial_steps, seed)

        self._costs.append(costs or in_threads(cost, candidates, self._jobs))
        self._search.tell(list(zip(candidates, self._costs[-1], strict=True)))

    def learn(self, logs: Path, visit: Callable[[], None]) -> None:
        while self.steps_done < self._recipe.steps:
            self._generation()
            visit()

    def log(self, values: dict[str, float]) -> None:
        """The learning curve is the whole log."""

    def layers(self) -> Layers:
        return _as_layers(self._search.mean)

    def state(self) -> dict[str, Array]:
        return {"search/costs": np.array(self._costs)}

    def restore(self, arrays: dict[str, Array]) -> None:
        for costs in arrays["search/costs"].tolist():
            self._generation(costs)


def _as_layers(parameters: Array) -> Layers:
    return [(parameters[:, None].copy(), np.zeros(1))]
