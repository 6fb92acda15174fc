"""The single environment of a model: its dynamics, arrivals and actions."""

import copy
import json
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.env_checker import check_env as sb3_check_env

import gym_matching as gm
from tests.helpers.brute_force import all_matchings
from tests.helpers.environments import rollout
from tests.helpers.models import models
from tests.helpers.processes import python
from tests.helpers.reference import FIXTURES

NN = "BipartiteMatching-NN-v0"


@pytest.mark.parametrize("mode", ["flat", "edge"])
@pytest.mark.parametrize("name", ["N", "NN", "NNLight", "W", "Blood"])
def test_both_checkers_pass_with_no_warning(name, mode):
    env = gym.make(f"BipartiteMatching-{name}-v0", action_mode=mode)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_env(env.unwrapped)
        sb3_check_env(env)
    assert not [str(warning.message) for warning in caught]


def test_make_needs_no_import_and_loads_nothing_heavy():
    result = python(
        "import sys, gymnasium as gym\n"
        "env = gym.make('gym_matching:BipartiteMatching-NN-v0'); env.reset(); env.step(0)\n"
        "print(sorted({'torch', 'numba', 'matplotlib'} & set(sys.modules)))"
    )
    assert (result.stdout, result.stderr) == ("[]\n", "")


@given(models(), st.sampled_from(["clip", "noop"]))
def test_dynamics_agree_with_the_definition(model, rule):
    env = gym.make("BipartiteMatching-v0", model=model, invalid_action=rule)
    tuples = list(all_matchings(model).values())
    rng = np.random.default_rng(0)
    split = len(model.demand)
    x, info = env.reset(seed=1)
    for _ in range(40):
        fits = (env.unwrapped.matchings <= x).all(axis=1)
        assert info["action_mask"].dtype == np.int8
        assert (info["action_mask"] == fits).all()
        assert (env.unwrapped.action_masks() == fits).all()
        action = rng.choice([0, 0, rng.integers(len(fits)), rng.choice(np.flatnonzero(fits))])
        queue = x.copy()
        for edge in tuples[action] if fits[action] or rule == "clip" else ():
            queue[model.ends[edge]] -= queue[model.ends[edge]].min() > 0
        x, reward, terminated, truncated, info = env.step(action)
        assert ((x - queue).min(), (x - queue)[:split].sum(), (x - queue)[split:].sum()) == (0, 1, 1)
        assert (reward, info["queue_cost"]) == pytest.approx((-model.costs @ x, model.costs @ queue))
        assert (terminated, truncated, info["invalid_action"]) == (False, False, not fits[action])


def arrivals(policy, steps, seed, model="NN"):
    env = gym.make("BipartiteMatching-v0", model=model)
    actions = []
    states, _, _ = rollout(env, lambda x: actions.append(policy(x)) or actions[-1], steps, seed)
    return np.diff(states, axis=0) + env.unwrapped.matchings[actions]


def test_arrivals_depend_on_the_seed_alone():
    idle = arrivals(lambda x: 0, 300, 4)
    assert (idle == arrivals(gm.make_policy("h-mwt", "NN"), 300, 4)).all()
    assert (idle != arrivals(lambda x: 0, 300, 5)).any()


@pytest.mark.parametrize("name", ["N", "NN", "NNLight", "W", "Blood", "joint"])
def test_the_seeded_arrivals_of_v0_are_fixed(name):
    """The fixture holds the classes of each slot in hexadecimal, as release 0.1.0 drew them for seed 7."""
    law = {("a", "x"): 0.3, ("b", "y"): 0.4, ("a", "y"): 0.3}
    joint = {
        "id": "BipartiteMatching-v0",
        "model": gm.Model(list(law), {"a": 1, "b": 1}, {"x": 1, "y": 1}, arrivals=law),
    }
    settings = joint if name == "joint" else {"id": f"BipartiteMatching-{name}-v0"}
    for env, idle in (gym.make(**settings), 0), (gym.make_vec(**settings), np.zeros(1, int)):
        states = np.vstack([env.reset(seed=7)[0], *(env.step(idle)[0] for _ in range(39))])
        seen = " ".join("{:x}{:x}".format(*np.flatnonzero(row)) for row in np.diff(states, axis=0, prepend=0))
        assert seen == json.loads((FIXTURES / "arrivals-v0.json").read_text())[name]


def twister(seed):
    return np.random.Generator(np.random.MT19937(seed))


@given(models(), st.integers(0, 10**6), st.sampled_from([np.random.default_rng, twister, np.random.RandomState]))
def test_each_slot_uses_one_uniform_number_of_the_users_generator(model, seed, kind):
    env = gym.make("BipartiteMatching-v0", model=model)
    numpys = kind(seed)
    law = model.dynamics
    env.unwrapped.np_random = kind(seed)
    states = np.vstack([env.reset()[0], *(env.step(0)[0] for _ in range(199))])
    events = np.searchsorted(law.cumulative, numpys.random(200), "right")
    units = np.eye(len(model.classes))
    assert (np.diff(states, axis=0, prepend=0) == units[law.demand[events]] + units[law.supply[events]]).all()
    assert env.unwrapped.np_random.random() == numpys.random()


def test_joint_arrivals_follow_their_distribution():
    law = {("a", "x"): 0.3, ("b", "y"): 0.4, ("a", "y"): 0.3}
    model = gm.Model(list(law), {"a": 1, "b": 1}, {"x": 1, "y": 1}, arrivals=law)
    seen = arrivals(lambda x: 0, 9_000, 0, model)
    assert seen[:, :2].T @ seen[:, 2:] / 9_000 == pytest.approx(np.array([[0.3, 0.3], [0, 0.4]]), abs=0.02)


def test_episodes_are_truncated_at_ten_thousand_steps():
    env = gym.make(NN, delta=0.02)
    env.reset(seed=0)
    assert [env.step(0)[3] for _ in range(10_000)].index(True) == 9_999
    assert gm.relax(env).delta == pytest.approx(0.02)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("mode", ["flat", "edge"])
def test_a_copy_in_mid_episode_goes_on_identically(clone, mode):
    env = gym.make(NN, action_mode=mode, render_mode="rgb_array")
    rollout(env, gm.make_policy("h-mwt", env), 51)
    env.render()
    twin = clone(env)
    for action in np.random.default_rng(0).integers(6, size=100):
        np.testing.assert_equal(env.step(action), twin.step(action))


def test_kinds_of_action():
    env = gym.make(NN, invalid_action="raise").unwrapped
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
    for action in (1, np.int32(1), np.uint8(1), np.array(1)):
        env.reset(options={"state": [2, 0, 0, 0, 0, 2]})
        assert env.step(action)[4]["queue_cost"] == 2
    before, info = env.reset(seed=0, options={"state": [0, 0, 2, 0, 0, 2]})
    assert (before.tolist(), info["workload"]) == ([0, 0, 2, 0, 0, 2], 2)
    for action in (-1, 126, 1.5, "1", None):
        with pytest.raises(ValueError, match="not an integer from 0 to 125"):
            env.step(action)
    with pytest.raises(ValueError, match=r"is not feasible in the state \[0, 0, 2, 0, 0, 2\]"):
        env.step(1)
    assert (env.step(0)[0] - before).sum() == 2


def test_returned_arrays_are_the_callers_own():
    env = gym.make(NN, invalid_action="raise")
    observation, info = env.reset(seed=0)
    observation[:] = 99
    info["action_mask"][:] = 0
    assert env.step(0)[0].sum() == 4
    assert env.reset(seed=0)[1]["action_mask"][0] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"state": [1, 0]}, "6 counts"),
        ({"state": [1, 0, 0, 0, 0, 0]}, "not balanced"),
        ({"state": [-1, 0, 0, 0, 0, -1]}, "whole numbers"),
        ({"state": [0.5, 0, 0, 0, 0, 0.5]}, "whole numbers"),
        ({"stat": 0}, "Did you mean 'state'"),
    ],
)
def test_bad_reset_options(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make(NN).reset(options=options)


def test_bad_settings():
    with pytest.raises(gm.ModelError, match="needs model="):
        gym.make("BipartiteMatching-v0")
    with pytest.raises(ValueError, match="Did you mean 'clip'"):
        gym.make(NN, invalid_action="clipp")


def test_edge_mode():
    env = gym.make("BipartiteMatching-N-v0", action_mode="edge")
    observation, info = env.reset(seed=0, options={"state": [6, 0, 6, 0]})
    assert (observation.tolist(), info["action_mask"].tolist()) == ([6, 0, 6, 0, 4], [1, 1, 0, 0])
    for left in (3, 2, 1, 0):
        observation, reward, _, _, info = env.step(1)
        assert (observation.tolist(), reward) == ([2 + left, 0, 2 + left, 0, left], 0)
    assert info["action_mask"].tolist() == [1, 0, 0, 0]
    observation, reward, _, _, info = env.step(1)  # A masked action closes the slot, so no agent can stall.
    assert (observation[-1], observation[:4].sum(), info["invalid_action"]) == (4, 6, True)
    assert reward == -observation[:4] @ [1, 3, 3, 1]
