"""The vector environment follows single ones, with and without wrappers."""

import copy
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from hypothesis import given, settings
from hypothesis import strategies as st

from gym_matching.envs import wrappers
from gym_matching.envs.vector import MatchingVectorEnv
from tests.envs.kinds import ID, KINDS
from tests.helpers.environments import rollout
from tests.helpers.models import models

W = "BipartiteMatching-W-v0"


def assert_same(ours, theirs):
    """Equal results, where Gymnasium's `_key` masks say that an entry counts."""
    *arrays, info = ours
    for mine, other in zip(arrays, theirs, strict=False):
        for key in other if isinstance(other, dict) else [...]:
            np.testing.assert_allclose(mine[key], other[key], atol=1e-9)
    for key, values in theirs[-1].items():
        if key == "final_info":
            assert_same([info[key]], [values])
        elif not key.startswith("_"):
            present = theirs[-1][f"_{key}"]
            assert (info[f"_{key}"] == present).all(), key
            np.testing.assert_equal(info[key][present].tolist(), values[present].tolist())


@pytest.mark.parametrize("autoreset", AutoresetMode)
@pytest.mark.parametrize("settings", [{}, {"invalid_action": "noop"}, {"action_mode": "edge"}])
def test_it_follows_gymnasiums_own_vector_of_single_environments(autoreset, settings, monkeypatch):
    settings = settings | {"max_episode_steps": 37}
    monkeypatch.setattr("gym_matching.envs.slots.vector._DRAWN_AHEAD", 23)
    ours = gym.make_vec(W, 3, autoreset_mode=autoreset, **settings)
    theirs = gym.make_vec(W, 3, "sync", {"autoreset_mode": autoreset}, **settings)
    assert isinstance(ours, MatchingVectorEnv)
    assert_same(ours.reset(seed=11), theirs.reset(seed=11))
    rng = np.random.default_rng(0)
    for step in range(200):
        actions = rng.integers(ours.single_action_space.n if step % 2 else 3, size=3)
        assert_same(result := ours.step(actions), theirs.step(actions))
        restart = result[3] if autoreset is AutoresetMode.DISABLED else np.zeros(3, dtype=bool)
        if (restart := restart | (np.arange(3) == step - 50)).any():
            assert_same(ours.reset(options={"reset_mask": restart}), theirs.reset(options={"reset_mask": restart}))


@settings(max_examples=8)
@given(models(12, (2, 2)), st.sampled_from(["flat", "edge"]))
def test_it_follows_single_environments_on_random_models(model, mode):
    options = {"model": model, "action_mode": mode, "invalid_action": "clip", "max_episode_steps": 25}
    ours, theirs = (gym.make_vec("BipartiteMatching-v0", 19, kind, **options) for kind in (None, "sync"))
    assert_same(ours.reset(seed=3), theirs.reset(seed=3))
    for actions in np.random.default_rng(0).integers(ours.single_action_space.n, size=(40, 19)):
        assert_same(ours.step(actions), theirs.step(actions))


@pytest.mark.filterwarnings("ignore:A log does not follow")
@pytest.mark.parametrize("autoreset", AutoresetMode)
@pytest.mark.parametrize("kind", KINDS)
def test_vector_wrappers_agree_with_single_ones(kind, autoreset):
    options = KINDS[kind] | {"max_episode_steps": 12}
    stack = [wrappers.WorkloadShaping, wrappers.FeatureObservation, wrappers.ActionMaskObservation]
    safeguard = partial(wrappers.Safeguard, limit=2)
    theirs = gym.make_vec(ID, 2, "sync", {"autoreset_mode": autoreset}, [safeguard, *stack], **options)
    ours = wrappers.VectorSafeguard(gym.make_vec(ID, 2, autoreset_mode=autoreset, **options), limit=2)
    for wrapper in stack:
        ours = getattr(wrappers, f"Vector{wrapper.__name__}")(ours)
    assert ours.observation_space == theirs.observation_space
    assert_same(ours.reset(seed=0), theirs.reset(seed=0))
    for step, actions in enumerate(np.random.default_rng(0).integers(5, size=(40, 2))):
        assert_same(result := ours.step(actions), theirs.step(actions))
        assert result[0] in ours.observation_space
        restart = result[3] if autoreset is AutoresetMode.DISABLED else np.zeros(2, bool)
        if (restart := restart | [step == 14, False]).any():
            assert_same(ours.reset(options={"reset_mask": restart}), theirs.reset(options={"reset_mask": restart}))


def test_observation_wrappers_transform_the_final_observation():
    envs = gym.make_vec(W, 2, autoreset_mode="SameStep", max_episode_steps=1)
    envs = wrappers.VectorActionMaskObservation(wrappers.VectorFeatureObservation(envs))
    envs.reset(seed=0)
    assert envs.step(np.zeros(2, dtype=int))[4]["final_obs"][1] in envs.single_observation_space


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_identically(clone):
    envs = gym.make_vec(W, 4)
    rollout(envs, lambda x: np.ones(4, dtype=int), 990)
    twin = clone(envs)
    for actions in np.random.default_rng(0).integers(70, size=(30, 4)):
        np.testing.assert_equal(envs.step(actions), twin.step(actions))


def test_a_refused_step_changes_nothing():
    envs = gym.make_vec(W, 2, invalid_action="raise", render_mode="ansi")
    before, _ = envs.reset(seed=0, options={"state": [[1, 0, 0, 1, 0], [0, 0, 0, 0, 0]]})
    for actions, message in [
        ([1, 1], "is not feasible"),
        ([0, -1], "-1 is not"),
        ([0, 70], "70 is not"),
        ([0], "Give 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            envs.step(np.array(actions))
    assert (envs.step(np.array([1, 0]))[0].sum(axis=1) - before.sum(axis=1)).tolist() == [0, 2]
    assert ["1 x d1-s1" in frame for frame in envs.render()] == [True, False]


def states_of_generators(envs):
    return [generator.bit_generator.state for generator in envs.get_attr("np_random")]


@pytest.mark.parametrize("autoreset", AutoresetMode)
@pytest.mark.parametrize("kind", KINDS)
def test_its_seeds_and_generators_are_those_of_single_environments(kind, autoreset):
    options = KINDS[kind] | {"max_episode_steps": 9}
    ours = gym.make_vec(ID, 3, autoreset_mode=autoreset, **options)
    theirs = gym.make_vec(ID, 3, "sync", {"autoreset_mode": autoreset}, **options)
    rng = np.random.default_rng(0)

    def reset(seed, chosen=(True, True, True)):
        assert_same(*(envs.reset(seed=seed, options={"reset_mask": np.array(chosen)}) for envs in (ours, theirs)))

    def go_on():
        for actions in rng.integers(3, size=(7, 3)):
            assert_same(result := ours.step(actions), theirs.step(actions))
            if autoreset is AutoresetMode.DISABLED and result[3].any():
                reset(None, result[3])
        for name in "np_random_seed", "state", "observation", "action_masks":
            np.testing.assert_equal(ours.get_attr(name), theirs.get_attr(name))

    reset([7, 3, 5])
    go_on()
    reset([None, 1, 2], [True, True, False])
    go_on()
    ours = pickle.loads(pickle.dumps(ours))
    assert states_of_generators(ours) == states_of_generators(theirs)
    held = [envs.get_attr("np_random")[1] for envs in (ours, theirs)]
    go_on()
    assert held[0].random() == held[1].random()  # This moves both copies' arrivals alike.
    go_on()
    ours = copy.deepcopy(ours)
    reset(20, [False, False, True])
    go_on()
    assert states_of_generators(ours) == states_of_generators(theirs)
    for envs in ours, theirs:
        envs.set_attr("np_random", [np.random.default_rng(1), *map(np.random.Generator, other_sources())])
    go_on()
    reset(30)
    go_on()


def other_sources():
    return np.random.MT19937(2), np.random.Philox(3)


@pytest.mark.parametrize("kind", ["model", "market"])
def test_an_unseeded_copy_reports_a_seed_that_repeats_it(kind):
    first = gym.make_vec(ID, 2, **KINDS[kind])
    second = gym.make_vec(ID, 2, **KINDS[kind])
    seeds = first.get_attr("np_random_seed")
    assert_same(first.reset(), second.reset(seed=seeds))
    assert states_of_generators(first) == states_of_generators(second)


@pytest.mark.parametrize("kind", ["model", "market"])
def test_copies_that_share_a_generator_take_turns(kind):
    ours, theirs = (gym.make_vec(ID, 2, mode, **KINDS[kind]) for mode in (None, "sync"))
    for envs in ours, theirs:
        envs.set_attr("np_random", [np.random.default_rng(0)] * 2)
    assert_same(ours.reset(), theirs.reset())
    for _ in range(10):
        assert_same(ours.step(np.zeros(2, int)), theirs.step(np.zeros(2, int)))


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_environments_share_no_metadata(make):
    first = make(W).metadata
    first["render_fps"] = 1
    first["render_modes"].clear()
    assert make(W).metadata["render_fps"] == 4
    assert "ansi" in make(W).metadata["render_modes"]
