"""Tianshou's DQN on the N network, with masks. `invalid_action="raise"` proves that it takes no masked action.

python examples/train_tianshou.py [TRAINING_STEPS] [SCORING_SLOTS]
"""

import sys

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Batch, Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

import gym_matching as gm
from gym_matching.envs.wrappers import ActionMaskObservation, FeatureObservation, WorkloadShaping

STEPS = int(float(sys.argv[1] if sys.argv[1:] else 8e4))
SLOTS = int(float(sys.argv[2] if sys.argv[2:] else 5e6))
CENTRE = gm.relax("N").eta_hat


def make_env():
    env = WorkloadShaping(gym.make("BipartiteMatching-N-v0", invalid_action="raise", max_episode_steps=1_000))
    env = gym.wrappers.TransformReward(env, lambda reward: (reward + CENTRE) / 20)
    return ActionMaskObservation(FeatureObservation(env), library="tianshou")


torch.set_num_threads(1)
torch.manual_seed(0)
np.random.seed(0)  # noqa: NPY002  Tianshou explores with NumPy's global generator.
env = make_env()
envs = DummyVectorEnv([make_env] * 16)
envs.seed(0)
network = Net(state_shape=env.observation_space["obs"].shape, action_shape=env.action_space.n, hidden_sizes=[64, 64])
policy = DiscreteQLearningPolicy(model=network, action_space=env.action_space, eps_training=0.3)
dqn = DQN(policy=policy, optim=AdamOptimizerFactory(lr=1e-3), gamma=0.9, target_update_freq=100)
dqn.run_training(
    OffPolicyTrainerParams(
        training_collector=Collector(dqn, envs, VectorReplayBuffer(100_000, len(envs)), exploration_noise=True),
        training_fn=lambda epoch, step: policy.set_eps_training(max(0.03, 0.3 - step / STEPS)),
        max_epochs=1,
        epoch_num_steps=STEPS,
        collection_step_num_env_steps=160,
        update_step_num_gradient_steps_per_sample=0.05,
        batch_size=256,
        show_progress=False,
        verbose=False,
    )
)


@torch.no_grad()
def act(observations):
    return policy(Batch(obs=Batch(observations), info={})).act


agent = gm.as_policy(act, env, batched=True, observation="wrapped")
print(gm.benchmark(env, {"tianshou": agent}, SLOTS, baselines=["h-mwt", "maxweight"]))
