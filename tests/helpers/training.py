"""Settings and learners for brief training runs."""

import gym_matching as gm
from gym_matching.agents.registry import find_algorithm
from gym_matching.agents.start import new_setup

QUICK = {"evaluations": 2, "evaluation_steps": 20_000, "environments": 8, "batch_size": 64, "replay_size": 2_000}


def learner_for(algo, **settings):
    setup = new_setup(gm.scenario("NNLight"), algo, QUICK | settings)
    learner_type = find_algorithm(algo).learner_type()
    return setup, learner_type(setup, 0)
