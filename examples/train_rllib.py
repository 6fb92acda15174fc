"""RLlib's PPO on the N network, with its own masking module. A masked action would raise.

python examples/train_rllib.py [TRAINING_STEPS] [SCORING_SLOTS]
"""

import sys

import gymnasium as gym
import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module import RLModuleSpec
from ray.rllib.examples.rl_modules.classes.action_masking_rlm import ActionMaskingTorchRLModule
from ray.tune import register_env

import gym_matching as gm
from gym_matching.envs.wrappers import ActionMaskObservation, FeatureObservation, WorkloadShaping

STEPS = int(float(sys.argv[1] if sys.argv[1:] else 1e5))
SLOTS = int(float(sys.argv[2] if sys.argv[2:] else 5e6))
CENTRE = gm.relax("N").eta_hat
BATCH = 4_000


def make_env(config=None):
    env = WorkloadShaping(gym.make("BipartiteMatching-N-v0", invalid_action="raise", max_episode_steps=1_000))
    env = gym.wrappers.TransformReward(env, lambda reward: (reward + CENTRE) / 20)
    return ActionMaskObservation(FeatureObservation(env), library="rllib")


torch.set_num_threads(1)
register_env("matching", make_env)
ppo = (
    PPOConfig()
    .environment("matching", disable_env_checking=True)  # The check would try a random, masked action.
    .env_runners(num_env_runners=0, num_envs_per_env_runner=16)
    .rl_module(rl_module_spec=RLModuleSpec(ActionMaskingTorchRLModule, model_config={"fcnet_hiddens": [64, 64]}))
    .training(lr=2e-3, gamma=0.97, lambda_=0.9, train_batch_size_per_learner=BATCH, minibatch_size=500, num_epochs=4)
    .debugging(seed=0, log_level="ERROR")
    .build_algo()
)
for _ in range(-(-STEPS // BATCH)):
    ppo.train()
module = ppo.get_module()


def act(observations):
    batch = {"obs": {key: torch.as_tensor(part) for key, part in observations.items()}}
    return module.forward_inference(batch)["action_dist_inputs"].argmax(1).numpy()


agent = gm.as_policy(act, make_env(), batched=True, observation="wrapped")
print(gm.benchmark("N", {"rllib": agent}, SLOTS, baselines=["h-mwt", "maxweight"]))
