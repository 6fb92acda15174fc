"""CMA-ES on a rule of thresholds, from rewards alone. It has no discount, and needs no torch.

All that it learns comes from trials: their rewards and the queues that they show. Of the model it reads the graph,
which the masks would tell. A generation's candidates face the same arrivals, from the queues that the mean rule left.
Short trials find the rough shape quickly, but reward a match whose harm comes later. So trials lengthen as it goes.
"""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from cmaes import CMA, SepCMA

from gym_matching.baselines.thresholds import Thresholds
from gym_matching.model import AnyModel
from gym_matching.policy import make_policy
from gym_matching.policy.compiled import kernel_rule
from gym_matching.policy.hand_over import RANGE_FACTOR
from gym_matching.simulation.trials import Trial, common_trials
from gym_matching.support import Array
from gym_matching.support.threads import in_threads

from .agent import Layers, Setup

MOST_NUMBERS = 50_000
"""Beyond this, drawing the candidates takes longer than their trials, and the search would need days."""

_STREAM = 3  # Sets these arrivals apart from those of any score.
_FIRST_SPREAD = 0.5
_FULL_COVARIANCE = 100  # Numbers. With more, only each one's own spread is adapted.
_LENGTHENING = 0.06  # Each generation's trials are longer by this share of the first one's.
_AVERAGED = 0.2  # The share of the generations, the latest, whose means make the rule.
_RANGE_STEPS = 1_000_000


def observed_range(model: AnyModel, seed: int) -> int:
    """The pairs above which to hand over, from the size of the queues that Longest shows."""
    play = common_trials(model, np.zeros(len(model.classes), np.int64), _RANGE_STEPS, [seed, _STREAM])
    usual_pairs = play(kernel_rule(make_policy("longest", model))).mean_items / 2
    return math.ceil(RANGE_FACTOR * usual_pairs) + max(20, len(model.classes))


class Learner:
    """Its state is each candidate's reward, and the queues. Telling those again rebuilds the search exactly."""

    def __init__(self, setup: Setup, steps_done: int, jobs: int = 1) -> None:
        self._model, self._recipe, self._jobs = setup.model, setup.recipe, jobs
        classes, edges = len(setup.model.classes), len(setup.model.edges)
        start = np.zeros((classes + 1, edges))  # The weights, and under them the biases.
        start[setup.model.ends, np.arange(edges)[:, None]] = 1
        method = CMA if start.size <= _FULL_COVARIANCE else SepCMA
        self._search = method(
            start.ravel(), _FIRST_SPREAD, seed=setup.recipe.seed, population_size=self._recipe.population
        )
        self._queue = np.zeros(classes, np.int64)
        self._rewards: list[list[float]] = []
        self._means: list[Array] = []
        self.steps_done = 0

    def _trial_steps(self) -> int:
        return int(self._recipe.trial_steps * (1 + _LENGTHENING * len(self._rewards)))

    def _layers_of(self, numbers: Array) -> Layers:
        table = numbers.reshape(-1, len(self._model.edges))
        return [(table[:-1], table[-1])]

    def _ask(self) -> list[Array]:
        return [self._search.ask() for _ in range(self._recipe.population)]

    def _tell(self, candidates: list[Array], rewards: list[float]) -> None:
        self.steps_done += (len(candidates) + 1) * self._trial_steps()
        self._search.tell([(candidate, -reward) for candidate, reward in zip(candidates, rewards, strict=True)])
        self._rewards.append(rewards)
        self._means.append(self._search.mean.copy())

    def _generation(self) -> None:
        seed = [self._recipe.seed, _STREAM, 1 + len(self._rewards)]
        play = common_trials(self._model, self._queue, self._trial_steps(), seed)

        def trial(numbers: Array) -> Trial:
            ((weights, biases),) = self._layers_of(numbers)
            return play(Thresholds(self._model, weights.T, biases, self._recipe.trained_range).rule())

        candidates = self._ask()
        of_mean, *of_candidates = in_threads(trial, [self._search.mean, *candidates], self._jobs)
        self._queue = of_mean.queue
        self._tell(candidates, [each.reward for each in of_candidates])

    def learn(self, logs: Path, visit: Callable[[], None]) -> None:
        while self.steps_done < self._recipe.steps:
            self._generation()
            visit()

    def log(self, values: dict[str, float]) -> None:
        """The learning curve is the whole log."""

    def layers(self) -> Layers:
        return self._layers_of(np.mean(self._means[-math.ceil(_AVERAGED * len(self._means)) :], axis=0))

    def state(self) -> dict[str, Array]:
        return {"search/rewards": np.array(self._rewards), "search/queue": self._queue}

    def restore(self, arrays: dict[str, Array]) -> None:
        queue = arrays["search/queue"].astype(np.int64)
        if queue.shape != self._queue.shape or (queue < 0).any():
            raise ValueError("its queues do not fit its graph")
        self._queue = queue
        for rewards in arrays["search/rewards"].tolist():
            self._tell(self._ask(), rewards)
