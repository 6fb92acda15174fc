"""The baselines `virtual-queue` and `lp` follow their definitions."""

from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gym_matching as gm
from tests.helpers.environments import rollout
from tests.helpers.markets import random_hypergraph, seeds


@given(seeds, st.sampled_from([0.3, 3]))
def test_virtual_queue_follows_its_definition(seed, beta):
    market = random_hypergraph(seed)
    beta *= abs(market.rewards).max()
    policy = gm.make_policy("virtual-queue", market, beta=beta)
    booked = []
    observations, _, _ = rollout(gym.make("DynamicMatching-v0", model=market), policy, 60, seed)
    policy.reset()
    for x in observations:
        waiting = dict(zip(market.classes, x, strict=False))
        owed = Counter(name for edge in booked for name in market.edges[edge])
        scores = [
            reward / beta + sum(waiting[name] - owed[name] for name in edge)
            for edge, reward in zip(market.edges, market.rewards, strict=True)
        ]
        booked += [int(np.argmax(scores))] * bool(max(scores) > 0)
        made = next(
            (edge for edge in booked if all(waiting[name] >= n for name, n in Counter(market.edges[edge]).items())), -1
        )
        assert policy(x) == made + 1
        if made >= 0:
            booked.remove(made)


def test_lp_with_a_threshold_uses_any_edge_once_a_queue_is_long():
    policy = gm.as_policy("lp:threshold=3", "Diamond")
    assert policy.match([[0, 2, 0, 1], [0, 3, 0, 1]]).tolist() == [[0, 0, 0, 0], [0, 1, 0, 1]]
    for text in "lp:threshold=-1", "virtual-queue:beta=0":
        with pytest.raises(gm.PolicyError, match="must be"):
            gm.as_policy(text, "Diamond")
