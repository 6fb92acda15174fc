"""Making an environment, and playing a policy in it."""

import gymnasium as gym
import numpy as np

ID = "gym_matching:BipartiteMatching-N-v0"


def rollout(env, policy, steps, seed=0, **options):
    """The observations, rewards and infos of one loop, with the reset's observation first."""
    observations = [env.reset(seed=seed, options=options)[0]]
    rewards = []
    infos = []
    for _ in range(steps):
        observation, reward, _, _, info = env.step(policy(observations[-1]))
        observations.append(observation)
        rewards.append(reward)
        infos.append(info)
    return np.array(observations), np.array(rewards), infos


def episode_length(env, **options):
    env.reset(seed=0, options=options)
    wait = np.zeros(env.num_envs, int) if hasattr(env, "num_envs") else 0
    return next(step for step in range(1, 20_000) if np.any(env.step(wait)[3]))


def bare(**settings):
    return gym.make(ID, max_episode_steps=50, **settings)
