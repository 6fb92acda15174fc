"""sb3-contrib's `RecurrentPPO` on the N network. It has memory, so it is scored by playing in its own environment.

    python examples/train_recurrent_ppo.py [TRAINING_STEPS] [SCORING_SLOTS]

`RecurrentPPO` cannot mask. It observes the mask instead, and what it asks for is clipped to what fits.
"""

import sys

import gymnasium as gym
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import gym_matching as gm
from gym_matching.envs.wrappers import ActionMaskObservation, FeatureObservation, WorkloadShaping

STEPS = int(float(sys.argv[1] if sys.argv[1:] else 1e5))
SLOTS = int(float(sys.argv[2] if sys.argv[2:] else 2e5))


def make_env():
    env = gym.make("BipartiteMatching-N-v0", invalid_action="clip", max_episode_steps=500)
    return ActionMaskObservation(FeatureObservation(WorkloadShaping(env)))


torch.set_num_threads(1)
envs = VecNormalize(DummyVecEnv([make_env] * 16), norm_obs=False)
agent = RecurrentPPO(
    "MultiInputLstmPolicy",
    envs,
    learning_rate=2e-3,
    n_steps=32,
    batch_size=256,
    n_epochs=4,
    gamma=0.95,
    policy_kwargs={"lstm_hidden_size": 32},
    seed=0,
)
agent.learn(STEPS)
print(gm.benchmark(envs, {"recurrent ppo": agent}, SLOTS, baselines=["h-mwt", "maxweight"]))
