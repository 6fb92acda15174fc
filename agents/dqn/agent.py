"""The agent that DQN trains."""

import numpy as np

from gym_matching.support import Array

from ..algorithm import Arrays, Record
from ..networks.agent import Agent
from .afterstates import Afterstates
from .settings import DQNSetup


class DQNAgent(Agent):
    """Takes the feasible action with the highest sum of mean reward and afterstate value."""

    def __init__(self, setup: DQNSetup, parameters: Arrays, record: Record) -> None:
        super().__init__(setup, parameters, record)
        self._afterstates = Afterstates(setup)

    @property
    def outputs(self) -> int:
        return 1

    def act(self, observations: Array, masks: Array) -> Array:
        rows, candidates = np.nonzero(masks)
        rewards, after = self._afterstates.outcomes(observations[rows], candidates)
        # Neighbouring states share afterstates, so each distinct one goes through the network once. Irrational weights
        # give each a number of its own, and numbers sort much faster than rows.
        keys = after @ np.sqrt(np.arange(after.shape[1]) + np.pi)
        _, distinct, positions = np.unique(keys, return_index=True, return_inverse=True)
        values = self._network(self._features(after[distinct]))
        scores = np.full(masks.shape, -np.inf)
        scores[rows, candidates] = rewards + values[positions, 0]
        return scores.argmax(axis=1)

    def _activation(self, signal: Array) -> Array:
        return np.maximum(signal, 0)
