"""`MatchingVecEnv` follows a `DummyVecEnv` of monitored single environments, and the callback scores an agent."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, VectorWrapper
from gymnasium.wrappers import vector as gym_vector
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.callbacks import MaskableEvalCallback
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3.common.callbacks import CallbackList, EveryNTimesteps
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecVideoRecorder

import gym_matching as gm
from gym_matching.envs import wrappers
from gym_matching.envs.sb3 import LongRunCostCallback, MatchingVecEnv
from tests.envs.kinds import ID, KINDS


def house_rules(base):
    """A wrapper for either interface. It ends crowded or old episodes, weighs rewards, and forbids idling.

    Its reset takes no notice of `reset_mask`, and drops the options, as one written for autoreset alone may.
    """

    class HouseRules(base):
        weight = 2.0

        def reset(self, *, seed=None, options=None):
            self.age = np.zeros(getattr(self, "num_envs", ()), int)
            return self.env.reset(seed=seed)

        def step(self, action):
            observation, reward, _, truncated, info = self.env.step(action)
            self.age += 1
            crowded = self.unwrapped.state.sum(axis=-1) > 4
            return observation, self.weight * reward, crowded, truncated | (self.age >= 6), info | {"house": "ours"}

        def action_masks(self):
            masks = self.unwrapped.action_masks()
            masks[..., 0] = ~masks[..., 1:].any(axis=-1)
            return masks

        def set_weight(self, weight):
            self.weight = weight

    return HouseRules


OURS = ["Safeguard", "FeatureObservation", "ActionMaskObservation"]
STACKS = {
    "bare": ([], []),
    "ours": ([getattr(wrappers, name) for name in OURS], [getattr(wrappers, f"Vector{name}") for name in OURS]),
    "user": (
        [house_rules(gym.Wrapper)],
        [house_rules(VectorWrapper), gym_vector.RecordEpisodeStatistics],
    ),
    "listed": ([], [gym_vector.DictInfoToList]),
}


def wrapped(env, stack):
    for wrapper in stack:
        env = wrapper(env)
    return env


def both(options, stack="bare", autoreset=AutoresetMode.NEXT_STEP):
    single, vector = STACKS[stack]
    ours = MatchingVecEnv(wrapped(gym.make_vec(ID, 3, autoreset_mode=autoreset, **options), vector))
    theirs = DummyVecEnv([lambda: Monitor(wrapped(gym.make(ID, **options), single))] * 3)
    for envs in ours, theirs:
        envs.seed(4)
    return ours, theirs


def assert_close(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        for key in theirs.keys() - {"t"}:  # That is the time on the clock.
            assert_close(ours[key], theirs[key])
    elif isinstance(theirs, list | tuple):
        for mine, other in zip(ours, theirs, strict=True):
            assert_close(mine, other)
    else:
        assert np.array_equal(ours, theirs) or np.allclose(ours, theirs, atol=1e-5)


@pytest.mark.parametrize("stack", STACKS)
@pytest.mark.parametrize("kind", KINDS)
def test_it_follows_the_librarys_own_vector_of_single_environments(kind, stack):
    autoreset = AutoresetMode.DISABLED if stack == "ours" else AutoresetMode.NEXT_STEP
    ours, theirs = both(KINDS[kind] | {"max_episode_steps": 11}, stack, autoreset)
    assert (ours.observation_space, ours.action_space) == (theirs.observation_space, theirs.action_space)
    assert_close(ours.reset(), theirs.reset())
    episodes = 0
    for actions in np.random.default_rng(0).integers(3, size=(30, 3)):
        assert_close(result := ours.step(actions), theirs.step(actions))
        assert_close(ours.reset_infos, theirs.reset_infos)
        assert_close(get_action_masks(ours), get_action_masks(theirs))
        episodes += sum("episode" in info for info in result[3])
    assert episodes >= 6
    for name in "state", "np_random_seed":
        assert_close(ours.get_attr(name, [2, 0]), theirs.get_attr(name, [2, 0]))
    assert ours.get_attr("observation_space") == theirs.get_attr("observation_space")


def test_attributes_are_those_of_the_outermost_wrapper_that_has_them():
    ours, theirs = both(KINDS["model"], "user")
    for envs in ours, theirs:
        found = [envs.has_attr(name) for name in ("weight", "set_weight", "action_masks", "model", "height")]
        assert found == [True, True, True, True, False]
        envs.reset()
        envs.env_method("set_weight", 3.0)
        assert envs.get_attr("weight", 1) == [3.0]
        assert (envs.get_attr("action_masks", 1)[0]() == get_action_masks(envs)[1]).all()
    ours.set_attr("weight", 6.0)
    assert (ours.step(np.zeros(3, int))[1] == 2 * theirs.step(np.zeros(3, int))[1]).all()
    assert ours.env_is_wrapped(gym_vector.RecordEpisodeStatistics) == ours.env_is_wrapped(Monitor) == [True] * 3
    with pytest.raises(ValueError, match="share weight"):
        ours.set_attr("weight", 1.0, indices=0)
    with pytest.raises(ValueError, match="share set_weight"):
        ours.env_method("set_weight", 1.0, indices=[0, 1])
    with pytest.raises(ValueError, match="SAME_STEP"):
        both(KINDS["model"], autoreset=AutoresetMode.SAME_STEP)


class RefusesPartialResets(VectorWrapper):
    def reset(self, *, seed=None, options=None):
        if options and "reset_mask" in options:
            raise NotImplementedError
        return self.env.reset(seed=seed, options=options)


@pytest.mark.parametrize("name", ["N", "Rides"])
def test_wrappers_that_know_no_partial_reset_leave_the_episodes_as_they_are(name):
    def make():
        return gm.training_env(name, 8, episode_steps=13, overload_steps=5)

    plain = MatchingVecEnv(make())
    observations = gym_vector.NormalizeObservation(RefusesPartialResets(make()))
    normalised = MatchingVecEnv(gym_vector.RecordEpisodeStatistics(observations))
    plain.reset()
    normalised.reset()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(30):
            expected, *outcome = plain.step(np.zeros(8, int))
            seen, *same_outcome = normalised.step(np.zeros(8, int))
            statistics = observations.obs_rms
            assert seen * np.sqrt(statistics.var + 1e-8) + statistics.mean == pytest.approx(expected, abs=1e-4)
            for info in outcome[2] + same_outcome[2]:
                info.pop("terminal_observation", None)
            assert_close(same_outcome, outcome)
    assert {str(each.message).split()[0] for each in caught} == {"RefusesPartialResets"}
    assert statistics.count == pytest.approx(31 * 8, abs=0.01)


def test_a_reward_normaliser_keeps_the_returns_of_the_copies_that_go_on():
    normaliser = gym_vector.NormalizeReward(gm.training_env("N", 8, overload_steps=5), gamma=1)
    envs = MatchingVecEnv(normaliser)
    plain = gm.training_env("N", 8, library="sb3", overload_steps=5)
    envs.reset()
    plain.reset()
    returns = np.zeros(8)
    for _ in range(12):
        envs.step(np.zeros(8, int))
        returns += plain.step(np.zeros(8, int))[1]
    assert normaliser.accumulated_reward[1:] == pytest.approx(returns[1:], abs=1e-4)


def test_a_seed_reaches_the_generator_of_the_wrappers():
    draws = []
    for _ in range(2):
        envs, _ = both(KINDS["model"])
        envs.reset()
        draws.append(envs.vector_env.np_random.random())
    assert draws[0] == draws[1]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_a_copy_gives_the_same_statistics_under_a_monitor(clone):
    envs = gm.training_env("N", 8, library="sb3", episode_steps=7, overload_steps=3)
    envs.reset()
    for _ in range(4):
        envs.step(np.zeros(8, int))
    with pytest.warns(match="already wrapped"):  # As it does over any other environment that has a monitor.
        twin = VecMonitor(clone(envs))
    assert_close(envs.reset(), twin.reset())
    for _ in range(8):
        assert_close(envs.step(np.zeros(8, int)), twin.step(np.zeros(8, int)))


@pytest.mark.slow
def test_a_training_environment_can_be_filmed(tmp_path):
    envs = gm.training_env("N", 2, library="sb3")
    envs.set_attr("render_mode", "rgb_array")
    recorder = VecVideoRecorder(envs, str(tmp_path), lambda step: step == 0, video_length=1)
    recorder.reset()
    recorder.step(np.zeros(2, int))
    recorder.close()
    assert recorder.frames_per_sec == 4
    assert next(tmp_path.glob("*.mp4")).stat().st_size > 1_000


def learner():
    envs = gm.training_env("N", 4, library="sb3", episode_steps=10)
    return MaskablePPO("MlpPolicy", envs, n_steps=16, batch_size=64, n_epochs=1, seed=0)


def after_evaluation(callback):
    envs = gm.training_env("N", 1, library="sb3", episode_steps=2)
    return MaskableEvalCallback(envs, callback_after_eval=callback, eval_freq=6, n_eval_episodes=1, verbose=0)


class Doubtful:
    """Stands in for an `Estimate`."""

    mean = 1.0
    half_width = 0.5
    warnings = ("The run is short.",)


@pytest.mark.parametrize(
    ("parent", "every", "steps"),
    [
        (lambda child: CallbackList([child]), 30, [32, 60, 64]),
        (lambda child: EveryNTimesteps(12, child), 30, [36, 60]),
        (lambda child: EveryNTimesteps(24, CallbackList([child])), None, [24, 48]),
        (after_evaluation, 10, [24, 48]),
    ],
)
def test_the_callback_scores_under_any_parent_and_passes_on_doubts(parent, every, steps, monkeypatch):
    monkeypatch.setattr(gm, "evaluate", lambda *arguments, jobs: Doubtful)
    scores = LongRunCostCallback(every)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        agent = learner().learn(64, parent(scores))
    assert [step for step, _ in scores.history] == steps
    assert [str(each.message) for each in caught] == [f"eval/long_run_cost at step {steps[0]}: The run is short."]
    assert [episode["l"] for episode in agent.ep_info_buffer] == [10] * 4
