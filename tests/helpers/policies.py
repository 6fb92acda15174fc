"""Simple policies."""

import numpy as np

import gym_matching as gm

DETERMINISTIC = "h-mwt", "maxweight", "longest", "priority"


def last_that_fits(observation, action_mask):
    return int(np.flatnonzero(action_mask)[-1])


class ShutInTheRush(gm.Policy):
    reads_clock = True

    def decide(self, states, phases):
        return np.outer(states.all(axis=1) & ((phases < 1 / 3) | (phases >= 2 / 3)), [1, 1])
