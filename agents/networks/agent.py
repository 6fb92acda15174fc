"""A trained network as a policy, run with NumPy alone."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gym_matching.model import AnyModel, Market
from gym_matching.policy import make_policy
from gym_matching.policy.adapters import ActionPolicy
from gym_matching.policy.base import Training
from gym_matching.policy.safeguard import SafeguardRule
from gym_matching.relaxations.afterstate_value import AfterstateValue
from gym_matching.relaxations.prices import Prices, bid_places
from gym_matching.shaping.expected_cost import ExpectedCost
from gym_matching.shaping.joint import JointCost, JointFeatures
from gym_matching.shaping.prices import TEMPERATURE, PricedFeatures
from gym_matching.shaping.reward_scale import RewardScale
from gym_matching.shaping.workload import FeatureMap, ShapedCost
from gym_matching.support import Array

from .afterstates import Afterstates
from .recipes import Recipe

Layers = list[tuple[Array, Array]]
"""A network's (weights, biases), with weights as (inputs, outputs)."""


@dataclass(frozen=True)
class Setup:
    """Everything but the weights that fixes what an agent does."""

    model: AnyModel
    recipe: Recipe
    sets: list[list[int]]  # The demand sets behind the features and the shaping.
    reward: RewardScale
    versions: dict[str, str] = field(default_factory=dict)
    guide: AfterstateValue | None = None  # In place of `sets`, for the joint values.
    prices: Prices | None = None  # Of bid-price, for an agent that corrects them.

    def features(self) -> FeatureMap:
        if self.prices and isinstance(self.model, Market):
            return PricedFeatures(self.model, self.prices)
        return JointFeatures(self.guide) if self.guide else FeatureMap(self.model, self.sets)

    def afterstates(self) -> Afterstates:
        actions = self.model.actions(self.recipe.action_mode)
        if isinstance(self.model, Market):
            return Afterstates(actions, self.features(), self.reward, ExpectedCost(self.model))
        shaped = JointCost(self.guide) if self.guide else ShapedCost(self.model, self.sets)
        return Afterstates(actions, self.features(), self.reward, shaped if self.recipe.shaping else None)


class Agent(ActionPolicy):
    """The greedy policy of a PPO or DQN network.

    When more than `recipe.trained_range` pairs are present, MaxWeight decides instead, or Longest in a
    market: a network cannot be trusted in states that it never saw.

    Attributes:
        model, recipe, versions: What it was trained on, how, and with which libraries.
        record: The training step of these weights, and what was measured of them.
    """

    verified_deterministic = True

    def __init__(self, setup: Setup, layers: Layers, record: dict[str, Any]) -> None:
        super().__init__(setup.model, setup.recipe.action_mode)
        self.setup = setup
        self.recipe = setup.recipe
        self.versions = setup.versions
        self.layers = layers
        self.record = record
        self.name = self.recipe.algo
        baseline = self.model.safeguard_baseline
        self.guard(SafeguardRule(baseline, self.recipe.trained_range), make_policy(baseline, self.model))
        self.note = "corrects the prices of bid-price; " * bool(setup.prices) + (
            f"{'shaped' if self.recipe.shaping else 'unshaped'} reward; "
            f"hands over to {baseline} above {self.recipe.trained_range} pairs"
        )
        shaped = self.recipe.shaping and not isinstance(self.model, Market)
        self.training = Training(self.recipe.gamma, shaped, self.actions.mode == "edge")
        self._features = setup.features()
        self._afterstates = setup.afterstates()
        # Double precision keeps a decision from depending on the batch that it is computed in.
        self._doubles = [(weights.astype(np.float64), biases.astype(np.float64)) for weights, biases in layers]

    def hands_over(self, states: Array) -> Array:
        """Whether the baseline decides in each state."""
        assert self.safeguard_rule is not None
        return self.safeguard_rule.applies(states)

    def act(self, observations: Array, masks: Array) -> Array:
        if self.recipe.algo == "ppo":
            return np.where(masks, self._preferences(self._features(observations)), -np.inf).argmax(axis=1)
        rows, candidates = np.nonzero(masks)
        rewards, after = self._afterstates.outcomes(observations[rows], candidates)
        scores = np.full(masks.shape, -np.inf)
        # Neighbouring states leave the same queues, so each distinct row goes through the network once.
        _, first, places = np.unique(after @ np.sqrt(np.arange(after.shape[1]) + np.pi), True, True)
        scores[rows, candidates] = rewards + self._network(self._features(after[first]))[places, 0]
        return scores.argmax(axis=1)

    @property
    def outputs(self) -> int:
        """How many its network has."""
        if self.recipe.algo == "dqn":
            return 1
        return self._features.bid_count if isinstance(self._features, PricedFeatures) else len(self.actions)

    def _preferences(self, features: Array) -> Array:
        """PPO's score of each action. With prices, the network corrects each class's bid, and waiting scores 0."""
        outputs = self._network(features)
        if not (isinstance(self._features, PricedFeatures) and isinstance(self.model, Market)):
            return outputs
        bids = features[:, -self.outputs :] + TEMPERATURE * outputs
        items = np.pad(bids, ((0, 0), (0, 1)))[:, bid_places(self.model)]
        gains = self.model.rewards / self._features.worth + items.sum(axis=2)
        return np.column_stack([np.zeros(len(gains)), gains])

    def _network(self, signal: Array) -> Array:
        for weights, biases in self._doubles[:-1]:
            signal = signal @ weights + biases
            signal = np.tanh(signal) if self.recipe.algo == "ppo" else np.maximum(signal, 0)
        weights, biases = self._doubles[-1]
        return np.asarray(signal @ weights + biases)
