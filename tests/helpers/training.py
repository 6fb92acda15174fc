"""Settings and learners for brief training runs."""

import gym_matching as gm
from gym_matching.agents.learner import Learner
from gym_matching.agents.training import _fresh

QUICK = {"evaluations": 2, "evaluation_steps": 20_000, "environments": 8, "batch_size": 64, "replay_size": 2_000}


def learner_for(algo, **settings):
    setup = _fresh(gm.scenario("NNLight"), algo, QUICK | settings).setup
    return setup, Learner(setup, 0)
