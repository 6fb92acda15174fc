"""Observations of every Gymnasium space reach the agent as its own loop would give them."""

from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import gym_matching as gm
from gym_matching.interop.spaces import all_close, bounds_violation, stacked
from tests.helpers.environments import ID

COUNTS = spaces.Box(0, np.inf, (4,))
COUNT = spaces.Box(0, np.inf, (1,))


class Sides(NamedTuple):
    demand: np.ndarray
    supply: np.ndarray


def items(counts):
    return np.repeat(np.arange(4), counts.astype(int))


def graph(counts):
    return spaces.GraphInstance(counts[:, None], None, None)


# For each: the space, the observation of some counts, and the counts behind an observation.
ENCODINGS = {
    "graph": (spaces.Graph(COUNT, None), graph, lambda seen: seen.nodes[:, 0]),
    "sequence": (
        spaces.Sequence(spaces.Discrete(4)),
        lambda counts: tuple(items(counts)),
        lambda seen: np.bincount(seen, minlength=4),
    ),
    "stacked": (spaces.Sequence(spaces.Discrete(4), stack=True), items, lambda seen: np.bincount(seen, minlength=4)),
    "text": (
        spaces.Text(40, charset="0123456789 "),
        lambda counts: " ".join(str(int(count)) for count in counts),
        lambda seen: [int(word) for word in seen.split()],
    ),
    "one of": (
        spaces.OneOf([COUNTS, spaces.Graph(COUNT, None)]),
        lambda counts: (1, graph(counts)) if counts[0] else (0, counts),
        lambda seen: seen[1].nodes[:, 0] if seen[0] else seen[1],
    ),
    "nested": (
        spaces.Dict(both=spaces.Tuple([COUNTS, spaces.Graph(COUNT, None)])),
        lambda counts: {"both": (counts, graph(counts))},
        lambda seen: seen["both"][1].nodes[:, 0],
    ),
    "named": (
        spaces.Tuple([spaces.Box(0, np.inf, (2,))] * 2),
        lambda counts: Sides(counts[:2], counts[2:]),
        lambda seen: np.r_[seen.demand, seen.supply],
    ),
}


def fullest(observation, action_mask):
    return np.flatnonzero(action_mask)[-1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ENCODINGS)
def test_an_agent_reads_any_space(name):
    space, encode, decode = ENCODINGS[name]
    model = gm.scenario("N")

    def wrap(env):
        return gym.wrappers.TransformObservation(env, encode, space)

    def agent(seen):
        return fullest(None, model.action_masks(np.array([decode(seen)]))[0])

    envs = [wrap(gym.make(ID))]
    if name != "named":  # Gymnasium's vector environments give plain tuples.
        envs.append(gym.make_vec(ID, 2, "sync", wrappers=[wrap, gym.Wrapper]))
    for env in envs:
        policy = gm.as_policy(agent, env, observation="wrapped", invalid_action="raise")
        result = gm.evaluate(env, policy, 320, jobs=1)
        assert "space" not in result.note
        same = gym.make(ID) if isinstance(env, gym.Env) else gym.Wrapper(gym.make(ID))
        assert result.mean == pytest.approx(gm.evaluate(same, fullest, 320, jobs=1).mean)


def test_the_tolerance_holds_inside_a_tuple():
    assert all_close((np.ones(2),), (np.ones(2) + 0.01,), 0.1)
    assert not all_close((np.ones(2),), (np.ones(2) + 1e-7,), 1e-9)


def test_bounds_are_checked_inside_a_graph():
    space = spaces.Graph(spaces.Box(0, 5, (1,)), None)
    assert "nodes[0] was 7" in bounds_violation(space, stacked([graph(np.array([1.0])), graph(np.array([2.0, 7]))]))
