"""CMA-ES on a rule of thresholds, from rewards alone and with no discount.

All that it learns comes from trials, which are short simulations: their rewards, and the queues that they show. Of the
model it reads only the graph, which the action masks would reveal. The candidates of a generation face the same
arrivals, starting from the queues that the previous generation's mean rule left. Short trials find the rough shape
quickly, but they reward a match whose harm comes later. So the trials lengthen as the search goes on.

Rules that decide alike form plateaus, and one run of CMA-ES can end on the wrong plateau. So the search starts with
several short restarts, and then continues the best. Every second restart is regularised towards the initial rule, which
keeps it near the edges of its plateau, while the others explore further. The continued run is always regularised.
Otherwise the weights that no trial tests would drift, until the rule refused to match long queues.
"""

import math
from typing import NamedTuple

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

from ..algorithm import Arrays
from ..layers import Layer, pack_layers
from ..search import GenerationalSearch
from .settings import ThresholdSetup

_RANDOM_STREAM = 3  # Sets these arrivals apart from those of any score.
_FIRST_STEP_SIZE = 0.5  # σ of CMA-ES.
_FULL_COVARIANCE_LIMIT = 100  # With more parameters than this, only the covariance's diagonal is adapted.
_TRIAL_GROWTH = 0.06  # Each generation's trials are longer by this share of the first generation's.
_AVERAGED_SHARE = 0.2  # The result is the average of the means of this share of the generations, the latest.
_RESTARTS = 6
_RESTART_GENERATIONS = 160
_REGULARISATION = 0.1  # The weight of a candidate's rank by distance from the initial rule, beside its rank by reward.
_LEAST_SPREAD = 0.05  # Regularisation stops at this spread, or the search would converge on the very edge of a plateau.
_LONG_TRIAL_STEPS = 1_000_000  # For comparing the restarts, and for observing the usual queues.
_LEAST_RANGE_MARGIN = 20  # Pairs, so that a model whose queues are mostly empty still has a useful range.


def observed_range(model: AnyModel, seed: int) -> int:
    """The number of pairs above which the safeguard is to decide, from the queues that a trial of Longest shows."""
    empty_queues = np.zeros(len(model.classes), np.int64)
    run_trial = common_trials(model, empty_queues, _LONG_TRIAL_STEPS, [seed, _RANDOM_STREAM])
    usual_pairs = run_trial(kernel_rule(make_policy("longest", model))).mean_items / 2
    return math.ceil(RANGE_FACTOR * usual_pairs) + max(_LEAST_RANGE_MARGIN, len(model.classes))


class _CMARun:
    """One run of CMA-ES. A candidate is a vector of a rule's weights, class by class, followed by its biases."""

    def __init__(self, model: AnyModel, population: int, seed: int, regularised: bool) -> None:
        initial = np.zeros((len(inputs_of(model)) + 1, len(model.edges)))
        initial[model.ends, np.arange(len(model.edges))[:, None]] = 1  # Each edge weighs its own classes.
        self._initial = initial.ravel()
        method = CMA if initial.size <= _FULL_COVARIANCE_LIMIT else SepCMA
        self._optimiser = method(self._initial.copy(), _FIRST_STEP_SIZE, seed=seed, population_size=population)
        self.regularised = regularised
        self.means = [self._initial]

    @property
    def generations(self) -> int:
        return len(self.means) - 1

    @property
    def result(self) -> Array:
        averaged = math.ceil(_AVERAGED_SHARE * len(self.means))
        return np.asarray(np.mean(self.means[-averaged:], axis=0))

    def ask(self) -> Array:
        return np.array([self._optimiser.ask() for _ in range(self._optimiser.population_size)])

    def tell(self, candidates: Array, rewards: list[float]) -> None:
        ranks = rankdata(np.negative(rewards))
        if self.regularised and candidates.std(axis=0).mean() > _LEAST_SPREAD:
            distances = np.linalg.norm(candidates - self._initial, axis=1)
            ranks += _REGULARISATION * rankdata(distances)
        self._optimiser.tell(list(zip(candidates, ranks, strict=True)))
        self.means.append(self._optimiser.mean.copy())


class _FinishedRestart(NamedTuple):
    reward: float  # What its result earned in one long trial.
    run: _CMARun


class ThresholdSearch(GenerationalSearch):
    """Its state is the reward of every candidate so far, and the queues. Replaying them rebuilds the search exactly."""

    def __init__(self, setup: ThresholdSetup, steps_done: int, jobs: int = 1) -> None:
        super().__init__(setup.recipe.steps)
        self._model = setup.model
        self._recipe = setup.recipe
        self._jobs = jobs
        self._empty_queues = np.zeros(len(setup.model.classes), np.int64)
        self._queue = self._empty_queues
        self._rewards: list[list[float]] = []
        self._finished: list[_FinishedRestart] = []
        self._run = self._next_run()

    def _next_run(self) -> _CMARun:
        """A new restart, or after the last of them the best one."""
        number = len(self._finished)
        if number < _RESTARTS:
            (seed,) = np.random.SeedSequence([self._recipe.seed, number]).generate_state(1).tolist()
            return _CMARun(self._model, self._recipe.population, seed, regularised=number % 2 == 1)
        best = self._best_restart()
        best.regularised = True
        return best

    def _best_restart(self) -> _CMARun:
        return max(self._finished, key=lambda restart: restart.reward).run

    def _layer(self, candidate: Array) -> Layer:
        table = candidate.reshape(-1, len(self._model.edges))
        return Layer(weights=table[:-1], biases=table[-1])

    def _rule(self, candidate: Array) -> KernelRule:
        weights, biases = self._layer(candidate)
        return Thresholds(self._model, weights.T, biases, self._recipe.trained_range).rule()

    def _trial_steps(self) -> int:
        return int(self._recipe.trial_steps * (1 + _TRIAL_GROWTH * self._run.generations))

    @property
    def update_steps(self) -> int:
        trials = self._recipe.population + 1  # The mean rule has one too.
        ends_restart = self._run.generations + 1 == _RESTART_GENERATIONS
        return trials * self._trial_steps() + (_LONG_TRIAL_STEPS if ends_restart else 0)

    def _tell(self, candidates: Array, rewards: list[float]) -> None:
        self.steps_done += self.update_steps
        self._run.tell(candidates, rewards)
        self._rewards.append(rewards)
        if self._run.generations == _RESTART_GENERATIONS:
            self._finish_restart()

    def _finish_restart(self) -> None:
        seed = [self._recipe.seed, _RANDOM_STREAM]
        run_trial = common_trials(self._model, self._empty_queues, _LONG_TRIAL_STEPS, seed)
        reward = run_trial(self._rule(self._run.result)).reward
        self._finished.append(_FinishedRestart(reward, self._run))
        self._run = self._next_run()

    def run_generation(self) -> None:
        seed = [self._recipe.seed, _RANDOM_STREAM, 1 + len(self._rewards)]
        run_trial = common_trials(self._model, self._queue, self._trial_steps(), seed)
        candidates = self._run.ask()
        rules = [self._rule(candidate) for candidate in (self._run.means[-1], *candidates)]
        trial_of_mean, *trials = in_threads(run_trial, rules, self._jobs)
        self._queue = trial_of_mean.queue
        self._tell(candidates, [trial.reward for trial in trials])

    def parameters(self) -> Arrays:
        run = self._best_restart() if self._finished else self._run
        return pack_layers([self._layer(run.result)])

    def state(self) -> Arrays:
        return {"search/rewards": np.array(self._rewards), "search/queue": self._queue}

    def restore(self, state: Arrays) -> None:
        queue = state["search/queue"].astype(np.int64)
        if queue.shape != self._queue.shape or (queue < 0).any():
            raise ValueError("its queues are not those of its graph")
        self._queue = queue
        for rewards in state["search/rewards"].tolist():
            self._tell(self._run.ask(), rewards)
