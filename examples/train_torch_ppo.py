"""PPO in one file of plain PyTorch, on the native vector environment, with masks.

python examples/train_torch_ppo.py [TRAINING_STEPS] [SCORING_SLOTS]
"""

import sys

import gymnasium as gym
import torch
from torch import nn

import gym_matching as gm
from gym_matching.envs.wrappers import VectorFeatureObservation, VectorWorkloadShaping

STEPS = int(float(sys.argv[1] if sys.argv[1:] else 1e6))
SLOTS = int(float(sys.argv[2] if sys.argv[2:] else 5e6))
ENVIRONMENTS = 64
ROLLOUT = 128
GAMMA = 0.97
LAMBDA = 0.9
CLIP = 0.2
CENTRE = gm.relax("N").eta_hat

torch.set_num_threads(1)
torch.manual_seed(0)
# The task never ends, so there is no time limit and nothing to reset. A masked action would raise.
bare = gym.make_vec("BipartiteMatching-N-v0", ENVIRONMENTS, invalid_action="raise", max_episode_steps=None)
envs = VectorFeatureObservation(VectorWorkloadShaping(bare))


def mlp(outputs):
    inputs = envs.single_observation_space.shape[0]
    return nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs))


def choices(observations, masks):
    return torch.distributions.Categorical(logits=actor(observations).masked_fill(~masks, -1e9), validate_args=False)


actor = mlp(int(envs.single_action_space.n))
critic = mlp(1)
parameters = [*actor.parameters(), *critic.parameters()]
optimizer = torch.optim.Adam(parameters, 1e-3)
observation, info = envs.reset(seed=0)

for _ in range(-(-STEPS // (ENVIRONMENTS * ROLLOUT))):
    # Play, and note what the policy thought at the time.
    steps = []
    with torch.no_grad():
        for _ in range(ROLLOUT):
            seen = torch.as_tensor(observation)
            mask = torch.as_tensor(info["action_mask"]).bool()
            distribution = choices(seen, mask)
            action = distribution.sample()
            observation, reward, _, _, info = envs.step(action.numpy())
            steps.append(
                (seen, mask, action, distribution.log_prob(action), torch.as_tensor((reward + CENTRE) / 20).float())
            )
        seen, masks, actions, old_log_chances, rewards = map(torch.stack, zip(*steps, strict=True))
        values = critic(torch.cat([seen, torch.as_tensor(observation)[None]]))[..., 0]

    # Generalised advantages, from the last step back.
    advantages = rewards + GAMMA * values[1:] - values[:-1]
    for step in reversed(range(ROLLOUT - 1)):
        advantages[step] += GAMMA * LAMBDA * advantages[step + 1]
    returns = advantages + values[:-1]
    advantages = (advantages - advantages.mean()) / advantages.std()

    # A few passes of the clipped objective.
    data = [each.flatten(0, 1) for each in (seen, masks, actions, old_log_chances, advantages, returns)]
    for rows in torch.cat([torch.randperm(len(data[0])) for _ in range(4)]).split(1024):
        x, mask, action, old_log_chance, advantage, target = (each[rows] for each in data)
        distribution = choices(x, mask)
        ratio = (distribution.log_prob(action) - old_log_chance).exp()
        gain = torch.min(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage)
        loss = (0.5 * (critic(x)[:, 0] - target) ** 2 - gain - 0.003 * distribution.entropy()).mean()
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(parameters, 0.5)
        optimizer.step()


@torch.no_grad()
def act(observations, action_mask):
    return choices(torch.as_tensor(observations), torch.as_tensor(action_mask)).mode.numpy()


agent = gm.as_policy(act, envs, batched=True, observation="wrapped")
print(gm.benchmark(envs, {"torch ppo": agent}, SLOTS, baselines=["h-mwt", "maxweight"]))
