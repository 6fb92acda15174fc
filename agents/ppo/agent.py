"""The agent that PPO trains."""

import numpy as np

from gym_matching.relaxations.prices import bid_positions
from gym_matching.shaping.prices import TEMPERATURE, PricedFeatures
from gym_matching.support import Array

from ..algorithm import Arrays, Record
from ..networks.agent import Agent
from .settings import PPOSetup, priced_market


class PPOAgent(Agent):
    """Takes the feasible action of highest score.

    The network gives those scores itself, or with `values="prices"` a correction to each class's bid.
    """

    def __init__(self, setup: PPOSetup, parameters: Arrays, record: Record) -> None:
        super().__init__(setup, parameters, record)
        if setup.prices is not None:
            self._market = priced_market(setup.model)
            self.note = f"corrects the prices of bid-price; {self.note}"

    @property
    def outputs(self) -> int:
        if isinstance(self._features, PricedFeatures):
            return self._features.bid_count
        return len(self.actions)

    def act(self, observations: Array, masks: Array) -> Array:
        features = self._features(observations)
        if isinstance(self._features, PricedFeatures):
            scores = self._gains(features, self._features.worth)
        else:
            scores = self._network(features)
        return np.where(masks, scores, -np.inf).argmax(axis=1)

    def _activation(self, signal: Array) -> Array:
        return np.tanh(signal)

    def _gains(self, features: Array, unit: float) -> Array:
        """Each edge gains its reward, in this unit, and the corrected bids of its items. Waiting gains 0."""
        bids = features[:, -self.outputs :] + TEMPERATURE * self._network(features)
        padded_bids = np.pad(bids, ((0, 0), (0, 1)))  # An edge with fewer items than others points at the zero.
        item_bids = padded_bids[:, bid_positions(self._market)]
        gains = self._market.rewards / unit + item_bids.sum(axis=2)
        return np.column_stack([np.zeros(len(gains)), gains])
