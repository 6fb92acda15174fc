"""What `gym_matching.interop` assumes of other libraries. A failure here means that one of them has changed."""

import importlib

import gymnasium as gym
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from gym_matching.interop import libraries
from gym_matching.interop.layers import has_workers, layers_of_first_row
from gym_matching.interop.workers import local_copy
from tests.helpers.environments import bare

PATHS = libraries.VEC_NORMALIZE, *libraries.RECORDERS, *libraries.TRANSPARENT, *libraries.FRAME_STACKS


@pytest.mark.parametrize("path", PATHS)
def test_every_listed_class_is_at_its_import_path(path):
    pytest.importorskip(path.partition(".")[0])
    importlib.import_module(path.rpartition(".")[0])
    assert isinstance(libraries.loaded_class(path), type), f"{path} has moved. Update interop/libraries.py."


def test_a_subclass_or_a_namesake_is_not_taken_for_the_library_class():
    subclass = type("Monitor", (Monitor,), {})
    namesake = type("Monitor", (gym.Wrapper,), {})
    assert libraries.is_exactly(Monitor(bare()), *libraries.RECORDERS)
    assert not libraries.is_exactly(subclass(bare()), *libraries.RECORDERS)
    assert not libraries.is_exactly(namesake(bare()), *libraries.RECORDERS)


def test_a_saved_model_keeps_its_last_observations(tmp_path):
    env = VecNormalize(DummyVecEnv([bare]))
    PPO("MlpPolicy", env, n_steps=2, batch_size=2, n_epochs=1).learn(2).save(tmp_path / "agent")
    agent = PPO.load(tmp_path / "agent")
    assert libraries.last_observations(agent) is not None, "Stable-Baselines3 no longer saves _last_obs."
    assert libraries.kept_unnormalized_observations(agent), "Stable-Baselines3 no longer saves _last_original_obs."


def test_pending_seeds_can_be_forgotten():
    env = DummyVecEnv([bare])
    env.seed(7)
    libraries.forget_pending_seeds(env)
    env.reset()
    assert env.envs[0].unwrapped.np_random_seed != 7, "VecEnv._reset_seeds no longer drops the pending seeds."


@pytest.mark.parametrize("vector", [gym.vector.AsyncVectorEnv, SubprocVecEnv])
def test_a_worker_sends_its_environment_with_every_wrapper(vector, tmp_path):
    """This needs `gc` to find the outermost wrapper, and the monitor's open file to be left behind."""

    def make():
        return gym.wrappers.TransformObservation(Monitor(bare(), str(tmp_path)), lambda counts: counts, None)

    env = vector([make])
    try:
        assert has_workers(env), f"{vector.__name__} is no longer recognised. Update interop/layers.py."
        _, outermost, monitor, *_ = layers_of_first_row(local_copy(env))
    finally:
        env.close()
    assert isinstance(outermost, gym.wrappers.TransformObservation)
    assert isinstance(monitor, Monitor)
