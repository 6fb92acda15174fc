"""CMA-ES on a rule of thresholds, from rewards alone. It has no discount, and needs no torch.

All that it learns comes from trials: their rewards and the queues that they show. Of the model it reads the graph,
which the masks would tell. A generation's candidates face the same arrivals, from the queues that the mean rule left.
Short trials find the rough shape quickly, but reward a match whose harm comes later. So trials lengthen as it goes.

Rules that decide alike form plateaus, and one climb can end on the wrong one. So a few short climbs come first, and the
best goes on. Every other one is pulled gently back to the first rule, which keeps it near the plateau's edges; the rest
roam further. The last climb is always pulled. Otherwise the numbers that no trial tests would drift, until the rule
refused to match long queues.
"""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from cmaes import CMA, SepCMA
from scipy.stats import rankdata

from gym_matching.baselines.thresholds import Thresholds, inputs_of
from gym_matching.model import AnyModel
from gym_matching.policy import make_policy
from gym_matching.policy.compiled import KernelRule, kernel_rule
from gym_matching.policy.safeguard import RANGE_FACTOR
from gym_matching.simulation.trials import common_trials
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
_SHORT_CLIMBS = 6
_SHORT_GENERATIONS = 160
_PULL = 0.1  # The weight of a candidate's rank by distance from the first rule, beside its rank by reward.
_LEAST_SPREAD = 0.05  # The pull ends here, or the search would close in on the very edge of a plateau.
_LONG_TRIAL = 1_000_000


def observed_range(model: AnyModel, seed: int) -> int:
    """The pairs above which to hand over, from the size of the queues that Longest shows."""
    play = common_trials(model, np.zeros(len(model.classes), np.int64), _LONG_TRIAL, [seed, _STREAM])
    usual_pairs = play(kernel_rule(make_policy("longest", model))).mean_items / 2
    return math.ceil(RANGE_FACTOR * usual_pairs) + max(20, len(model.classes))


class _Climb:
    """One run of CMA-ES. The numbers of a rule are its weights, class by class, and then its biases."""

    def __init__(self, model: AnyModel, population: int, seed: int, pulled: bool) -> None:
        first = np.zeros((len(inputs_of(model)) + 1, len(model.edges)))
        first[model.ends, np.arange(len(model.edges))[:, None]] = 1
        self._first = first.ravel()
        method = CMA if first.size <= _FULL_COVARIANCE else SepCMA
        self._search = method(self._first.copy(), _FIRST_SPREAD, seed=seed, population_size=population)
        self.pulled = pulled
        self.means = [self._first]

    @property
    def generations(self) -> int:
        return len(self.means) - 1

    @property
    def result(self) -> Array:
        return np.asarray(np.mean(self.means[-math.ceil(_AVERAGED * len(self.means)) :], axis=0))

    def ask(self) -> Array:
        return np.array([self._search.ask() for _ in range(self._search.population_size)])

    def tell(self, candidates: Array, rewards: list[float]) -> None:
        ranks = rankdata(np.negative(rewards))
        if self.pulled and candidates.std(axis=0).mean() > _LEAST_SPREAD:
            ranks += _PULL * rankdata(np.linalg.norm(candidates - self._first, axis=1))
        self._search.tell(list(zip(candidates, ranks, strict=True)))
        self.means.append(self._search.mean.copy())


class Learner:
    """Its state is each candidate's reward, and the queues. Telling those again rebuilds the search exactly."""

    def __init__(self, setup: Setup, steps_done: int, jobs: int = 1) -> None:
        self._model = setup.model
        self._recipe = setup.recipe
        self._jobs = jobs
        self._empty = np.zeros(len(setup.model.classes), np.int64)
        self._queue = self._empty
        self._rewards: list[list[float]] = []
        self._finished: list[tuple[float, _Climb]] = []  # The short climbs, with what each earned in one long trial.
        self._climb = self._next_climb()
        self.steps_done = 0

    def _next_climb(self) -> _Climb:
        number = len(self._finished)
        if number < _SHORT_CLIMBS:
            (seed,) = np.random.SeedSequence([self._recipe.seed, number]).generate_state(1).tolist()
            return _Climb(self._model, self._recipe.population, seed, pulled=number % 2 == 1)
        best = self._best_finished()
        best.pulled = True
        return best

    def _best_finished(self) -> _Climb:
        _, best = max(self._finished, key=lambda each: each[0])
        return best

    def _layers_of(self, numbers: Array) -> Layers:
        table = numbers.reshape(-1, len(self._model.edges))
        return [(table[:-1], table[-1])]

    def _rule(self, numbers: Array) -> KernelRule:
        ((weights, biases),) = self._layers_of(numbers)
        return Thresholds(self._model, weights.T, biases, self._recipe.trained_range).rule()

    def _trial_steps(self) -> int:
        return int(self._recipe.trial_steps * (1 + _LENGTHENING * self._climb.generations))

    def _tell(self, candidates: Array, rewards: list[float]) -> None:
        self.steps_done += (len(candidates) + 1) * self._trial_steps()
        self._climb.tell(candidates, rewards)
        self._rewards.append(rewards)
        if self._climb.generations == _SHORT_GENERATIONS:
            play = common_trials(self._model, self._empty, _LONG_TRIAL, [self._recipe.seed, _STREAM])
            self._finished.append((play(self._rule(self._climb.result)).reward, self._climb))
            self.steps_done += _LONG_TRIAL
            self._climb = self._next_climb()

    def _generation(self) -> None:
        seed = [self._recipe.seed, _STREAM, 1 + len(self._rewards)]
        play = common_trials(self._model, self._queue, self._trial_steps(), seed)
        candidates = self._climb.ask()
        rules = [self._rule(numbers) for numbers in (self._climb.means[-1], *candidates)]
        of_mean, *of_candidates = in_threads(play, rules, self._jobs)
        self._queue = of_mean.queue
        self._tell(candidates, [each.reward for each in of_candidates])

    def learn(self, logs: Path, visit: Callable[[], None]) -> None:
        while self.steps_done < self._recipe.steps:
            self._generation()
            visit()

    def log(self, values: dict[str, float]) -> None:
        """The learning curve is the whole log."""

    def layers(self) -> Layers:
        return self._layers_of((self._best_finished() if self._finished else self._climb).result)

    def state(self) -> dict[str, Array]:
        return {"search/rewards": np.array(self._rewards), "search/queue": self._queue}

    def restore(self, arrays: dict[str, Array]) -> None:
        queue = arrays["search/queue"].astype(np.int64)
        if queue.shape != self._queue.shape or (queue < 0).any():
            raise ValueError("its queues do not fit its graph")
        self._queue = queue
        for rewards in arrays["search/rewards"].tolist():
            self._tell(self._climb.ask(), rewards)
