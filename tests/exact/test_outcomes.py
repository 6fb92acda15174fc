"""The solver's compiled list of options, against the transition on whole arrays."""

import numpy as np
import pytest

import gym_matching as gm
from gym_matching.exact.outcomes import list_options
from gym_matching.simulation.runners.index import StateIndex


@pytest.mark.parametrize("name", ["W", "Flexible", "Pool"])
def test_the_options_are_the_feasible_matchings_and_the_queues_that_they_leave(name):
    model = gm.scenario(name)
    rng = np.random.default_rng(0)
    states = np.array([model.dynamics.random_state(size, rng) for size in range(12)])
    queues = StateIndex(len(model.classes))
    options = list_options(model, states, queues, grow_to=10_000)
    rows, actions = np.nonzero(model.action_masks(states))
    assert np.array_equal(options.actions, actions)
    assert np.array_equal(np.diff(options.starts), np.bincount(rows))
    left = model.dynamics.remove(states[rows], model.matchings[actions])
    assert np.array_equal(queues.states[options.queues], left)
