"""DQN explores, chooses and learns over feasible actions alone."""

import numpy as np
import pytest
import torch

from tests.helpers.models import random_states
from tests.helpers.training import learner_for


def feasible(model, states):
    return (model.matchings <= states[:, None]).all(axis=2)


@pytest.mark.parametrize("warming_up", [True, False])
def test_dqn_explores_feasible_actions_alone_and_all_of_them(warming_up):
    setup, learner = learner_for("dqn")
    dqn = learner.sb3_model
    states = np.tile(np.float32([1, 1, 0, 1, 1, 0]), (600, 1))
    dqn.num_timesteps = 0 if warming_up else 10**6
    dqn.exploration_rate = 1.0 - warming_up
    dqn._last_obs = states
    assert set(dqn._sample_action(dqn.learning_starts)[0]) == set(np.flatnonzero(feasible(setup.model, states)[0]))


def tempted(learner, model):
    """Make both networks value any infeasible action highly."""
    for network in (learner.sb3_model.q_net, learner.sb3_model.q_net_target):

        def score(states, actions, honest=network.score):
            fits = (model.matchings[actions] <= states).all(axis=1)
            return honest(states, actions * fits) + torch.tensor(~fits) * 1e6

        network.score = score
    return learner.sb3_model


def test_dqn_greedy_choice_is_masked():
    setup, learner = learner_for("dqn")
    states = random_states(setup.model, 200).astype(np.float32)
    actions, _ = tempted(learner, setup.model).predict(states, deterministic=True)
    assert feasible(setup.model, states)[np.arange(200), actions].all()


def test_dqn_target_maximises_over_feasible_actions_alone():
    setup, learner = learner_for("dqn")
    dqn = tempted(learner, setup.model)
    states = random_states(setup.model, 30).astype(np.float32)
    with torch.no_grad():
        every = dqn.q_net_target.score(states.repeat(126, axis=0), np.tile(np.arange(126), 30)).reshape(30, 126).numpy()
    assert every.max(axis=1).min() > 1e5
    best = np.where(feasible(setup.model, states), every, -np.inf).max(axis=1)
    assert dqn.next_values(torch.tensor(states)).numpy() == pytest.approx(best, abs=1e-4)


def test_the_online_network_picks_and_the_target_network_values():
    setup, learner = learner_for("dqn")
    dqn = learner.sb3_model
    states = torch.tensor(random_states(setup.model, 200), dtype=torch.float32)
    with torch.no_grad():
        for parameter in dqn.q_net_target.parameters():
            parameter.mul_(-3)
        online = dqn.q_net(states)
        target = dqn.q_net_target(states)
    assert dqn.next_values(states) == pytest.approx(target[range(200), online.argmax(axis=1)], abs=1e-4)
    assert (dqn.next_values(states) < target.max(axis=1).values - 1e-3).any()
