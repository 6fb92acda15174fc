"""The transition of a `Model` is the same in compiled code, in the exact solver, and in both environments.

The environments keep copies of parts of it for speed. This test is what holds them to the shared one.
"""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from gym_matching.envs.single import MatchingEnv
from gym_matching.envs.vector import MatchingVectorEnv
from gym_matching.model.transition import add_arrival, remove_match
from gym_matching.support.jit import jit
from tests.helpers.models import models, random_states

COPIES = 3
STEPS = 30


@jit
def compiled_transition(counts, matches, demand, supply):
    """Make each of the matches that is feasible, in order, and then add the arrival."""
    for match in range(len(matches)):
        if counts[matches[match, 0]] > 0 and counts[matches[match, 1]] > 0:
            remove_match(counts, matches[match, 0], matches[match, 1])
    add_arrival(counts, demand, supply)


def by_compiled_helpers(model, states, actions, events):
    following = states.copy()
    for counts, action, event in zip(following, actions, events, strict=True):
        edges = model.flat_actions.edges[action]
        matches = model.ends[edges[edges >= 0]]
        compiled_transition(counts, matches, model.dynamics.demand[event], model.dynamics.supply[event])
    return following


@settings(max_examples=25)
@given(models(), st.integers(0, 2**32))
def test_every_transition_gives_the_same_path(model, seed):
    """The actions are random, so some are feasible and some are clipped."""
    dynamics = model.dynamics
    states = random_states(model, COPIES, seed)
    vector = MatchingVectorEnv(COPIES, model, invalid_action="clip")
    vector.reset(seed=seed, options={"state": states})
    singles = [MatchingEnv(model, invalid_action="clip") for _ in range(COPIES)]
    for copy, single in enumerate(singles):
        single.reset(seed=seed + copy, options={"state": states[copy]})
    uniforms = np.column_stack([np.random.default_rng(seed + copy).random(STEPS) for copy in range(COPIES)])
    all_events = np.searchsorted(dynamics.cumulative, uniforms, "right")
    all_actions = np.random.default_rng([seed, 1]).integers(len(model.flat_actions), size=(STEPS, COPIES))

    for actions, events in zip(all_actions, all_events, strict=True):
        queues = states - model.flat_actions.clipped(states, actions)
        expected = dynamics.apply(queues, events)
        after_each_event = dynamics.after(queues).reshape(COPIES, len(dynamics), -1)
        np.testing.assert_array_equal(after_each_event[np.arange(COPIES), events], expected)
        np.testing.assert_array_equal(by_compiled_helpers(model, states, actions, events), expected)

        expected_rewards = -expected @ model.costs
        observations, rewards, *_ = vector.step(actions)
        np.testing.assert_array_equal(observations, expected)
        np.testing.assert_array_equal(rewards, expected_rewards)
        for copy, single in enumerate(singles):
            observation, reward, *_ = single.step(actions[copy])
            np.testing.assert_array_equal(observation, expected[copy])
            assert reward == expected_rewards[copy]
        states = expected
