"""Train sb3-contrib's MaskablePPO on the paper's network, and see how good the result really is.

    python examples/train_maskable_ppo.py [--steps 300000]

This takes a few minutes. `gym-matching train NN` runs the full recipe, which nears the optimum.
"""

import argparse

import gymnasium as gym
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import DummyVecEnv

import gym_matching as gm
from gym_matching.envs.wrappers import FeatureObservation, WorkloadShaping

parser = argparse.ArgumentParser()
parser.add_argument("--steps", type=int, default=300_000, help="training steps")
parser.add_argument("--slots", type=int, default=5_000_000, help="slots to benchmark")
options = parser.parse_args()
torch.set_num_threads(1)
bounds = gm.relax("NN")


def make_env() -> gym.Env:
    env = gym.make("BipartiteMatching-NN-v0", max_episode_steps=2_000)
    # MaskablePPO runs on the bare environment too, but learns far faster with these.
    env = FeatureObservation(WorkloadShaping(env))
    return gym.wrappers.TransformReward(env, lambda reward: (reward + bounds.eta_hat) / 20)


envs = DummyVecEnv([make_env] * 16)
agent = MaskablePPO("MlpPolicy", envs, 1e-3, n_steps=128, batch_size=512, n_epochs=4, gamma=0.97, seed=0)
agent.learn(options.steps)

# The agent is scored on the true cost, through the observation wrappers that it was trained with.
print(gm.benchmark("NN", {"my PPO (shaped)": agent}, options.slots, baselines=["h-mwt", "maxweight"]))
