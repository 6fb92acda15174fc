"""Scoring actions through the queue that they leave, for DQN.

Q(x, u) = r(x, u) + V(x − u). The slot's mean reward r is known from the model, and V is the network.
All actions that leave one queue share what is learned about it, and a masked action is never scored.
"""

from collections.abc import Callable

import numpy as np

from gym_matching.model.actions.numbering import Actions
from gym_matching.shaping.reward_scale import RewardScale
from gym_matching.shaping.workload import FeatureMap
from gym_matching.support import Array


class Afterstates:
    def __init__(
        self, actions: Actions, features: FeatureMap, reward: RewardScale, shaped: Callable[..., Array] | None
    ) -> None:
        self.actions = actions
        self._features = features
        self._reward = reward
        self._shaped = shaped

    def __call__(self, observations: Array, chosen: Array) -> tuple[Array, Array]:
        """The mean reward of each chosen action, and the features of what it leaves."""
        rewards, after = self.outcomes(observations, chosen)
        return rewards, self._features(after)

    def outcomes(self, observations: Array, chosen: Array) -> tuple[Array, Array]:
        """The same rewards, and the counts in place of their features."""
        model = self._features.model
        before = observations[:, : len(model.classes)].astype(np.float64)
        after = before - self.actions.vectors(chosen)
        closed = (chosen == 0) | (self.actions.mode == "flat")
        phases = observations[:, -1] if model.period else None
        if self._shaped:
            costs = self._shaped(before, after, closed, phases)
        elif self._reward.differences:
            costs = (after - before) @ model.costs + (model.rates @ model.costs) * closed
        else:
            costs = (after + model.rates) @ model.costs * closed
        if self.actions.mode == "edge":  # The last entry is 0 once the slot is closed.
            after = np.column_stack([after, observations[:, -1] * ~closed])
        if phases is not None:
            after = np.column_stack([after, phases])
        return self._reward(costs, closed).astype(np.float32), after
