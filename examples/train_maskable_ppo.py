"""Train sb3-contrib's MaskablePPO on the paper's network, and see how good the result really is.

    python examples/train_maskable_ppo.py [--steps 800000]

This takes under two minutes. `gym-matching train NN` trains for longer, which nears the optimum.
"""

import argparse

import torch
from sb3_contrib import MaskablePPO

import gym_matching as gm

parser = argparse.ArgumentParser()
parser.add_argument("--steps", type=int, default=800_000, help="training steps")
parser.add_argument("--slots", type=int, default=5_000_000, help="slots to benchmark")
options = parser.parse_args()
torch.set_num_threads(1)

# Features, a shaped reward, exploring starts and a safeguard. On the plain environment it learns far less.
envs = gm.training_env("BipartiteMatching-NN-v0", library="sb3")
settings = {"n_steps": 64, "batch_size": 1024, "n_epochs": 4, "gamma": 0.95, "gae_lambda": 0.8, "ent_coef": 0.003}
agent = MaskablePPO("MlpPolicy", envs, 2e-3, seed=0, **settings).learn(options.steps)

# The agent is scored on the true cost, through the wrappers that it was trained with.
print(gm.benchmark(envs, {"my PPO (shaped)": agent}, options.slots, baselines=["h-mwt", "maxweight"]))
