"""Scoring an action through its afterstate, which is the queues that it leaves.

Q(x, u) = r(x, u) + V(x − u). The step's mean reward r is known from the model, and V is the network.
All actions that leave the same queues share what is learned about them, and a masked action is never scored.
"""

from collections.abc import Callable
from functools import singledispatch

import numpy as np

from gym_matching.model import AnyModel, Market, Model
from gym_matching.shaping.expected_cost import ExpectedCost
from gym_matching.shaping.joint import JointCost
from gym_matching.shaping.workload import ShapedCost
from gym_matching.support import Array

from .settings import DQNSetup

MeanCost = Callable[[Array, Array, Array, Array | None], Array]
"""Takes the counts before and after each action, whether it closes its slot, and the phases if there is a period."""


@singledispatch
def _mean_cost(model: AnyModel, setup: DQNSetup) -> MeanCost | None:
    """The mean cost behind the learner's reward, or None where that follows from the holding costs alone."""
    raise NotImplementedError


@_mean_cost.register
def _mean_cost_of_slot(model: Model, setup: DQNSetup) -> MeanCost | None:
    if not setup.recipe.shaping:
        return None
    if setup.value_function is None:
        return ShapedCost(model, setup.feature_sets)
    return JointCost(setup.value_function)


@_mean_cost.register
def _mean_cost_in_market(model: Market, setup: DQNSetup) -> MeanCost | None:
    return ExpectedCost(model)


class Afterstates:
    """The mean reward and the afterstate of each action."""

    def __init__(self, setup: DQNSetup) -> None:
        self.actions = setup.model.actions(setup.recipe.action_mode)
        self._model = setup.model
        self._features = setup.features()
        self._reward = setup.reward
        self._mean_cost = _mean_cost(setup.model, setup)

    def __call__(self, observations: Array, chosen: Array) -> tuple[Array, Array]:
        """The mean reward of each chosen action, and the features of its afterstate."""
        rewards, after = self.outcomes(observations, chosen)
        return rewards, self._features(after)

    def outcomes(self, observations: Array, chosen: Array) -> tuple[Array, Array]:
        """The mean reward of each chosen action, and its afterstate as a bare observation."""
        model = self._model
        before = observations[:, : len(model.classes)].astype(np.float64)
        after = before - self.actions.vectors(chosen)
        closes_slot = (chosen == 0) | (self.actions.mode == "flat")
        phases = observations[:, -1] if model.period else None
        # Multiplying by `closes_slot` charges a term only in the rows whose slot ends.
        if self._mean_cost is not None:
            costs = self._mean_cost(before, after, closes_slot, phases)
        elif self._reward.differences:
            costs = (after - before) @ model.costs + (model.rates @ model.costs) * closes_slot
        else:
            costs = (after + model.rates) @ model.costs * closes_slot
        if self.actions.mode == "edge":
            matches_left = observations[:, -1] * ~closes_slot
            after = np.column_stack([after, matches_left])
        if phases is not None:
            after = np.column_stack([after, phases])
        return self._reward(costs, closes_slot).astype(np.float32), after
