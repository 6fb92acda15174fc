"""TorchRL's PPO on the N network, with masks. `invalid_action="raise"` proves that it takes no masked action.

python examples/train_torchrl.py [TRAINING_STEPS] [SCORING_SLOTS]
"""

import sys

import gymnasium as gym
import torch
from tensordict.nn import TensorDictModule
from torchrl.envs import GymWrapper
from torchrl.modules import MLP, MaskedCategorical, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

import gym_matching as gm
from gym_matching.envs.wrappers import ActionMaskObservation, FeatureObservation, WorkloadShaping

STEPS = int(float(sys.argv[1] if sys.argv[1:] else 3e5))
SLOTS = int(float(sys.argv[2] if sys.argv[2:] else 5e6))
CENTRE = gm.relax("N").eta_hat
ENVIRONMENTS = 32
ROLLOUT = 128


def make_env():
    env = WorkloadShaping(gym.make("BipartiteMatching-N-v0", invalid_action="clip", max_episode_steps=-1))
    env = gym.wrappers.TransformReward(env, lambda reward: (reward + CENTRE) / 20)
    return ActionMaskObservation(FeatureObservation(env), library="torchrl")


torch.set_num_threads(1)
torch.manual_seed(0)
env = make_env()
vector = gym.vector.SyncVectorEnv([make_env] * ENVIRONMENTS, autoreset_mode=gym.vector.AutoresetMode.SAME_STEP)
envs = GymWrapper(vector, categorical_action_encoding=True)
vector.set_attr("invalid_action", "raise")  # Only now, because GymWrapper tries one random action as it is built.
envs.set_seed(0)
inputs = env.observation_space["observation"].shape[0]
network = MLP(inputs, int(env.action_space.n), num_cells=[64, 64])
actor = ProbabilisticActor(
    TensorDictModule(network, ["observation"], ["logits"]),
    in_keys={"logits": "logits", "mask": "action_mask"},
    distribution_class=MaskedCategorical,
    return_log_prob=True,
)
critic = ValueOperator(MLP(inputs, 1, num_cells=[64, 64]), in_keys=["observation"])
advantage = GAE(gamma=0.97, lmbda=0.9, value_network=critic)
loss = ClipPPOLoss(actor, critic, entropy_coeff=0.003, normalize_advantage=True)
optimizer = torch.optim.Adam(loss.parameters(), 2e-3)

now = envs.reset()
for _ in range(-(-STEPS // (ENVIRONMENTS * ROLLOUT))):
    with torch.no_grad():
        rollout = envs.rollout(ROLLOUT, actor, auto_reset=False, tensordict=now)
        now = envs.step_mdp(rollout[..., -1])
        samples = advantage(rollout).reshape(-1)
    for _ in range(4):
        for rows in torch.randperm(len(samples)).split(512):
            terms = loss(samples[rows])
            optimizer.zero_grad()
            (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
            torch.nn.utils.clip_grad_norm_(loss.parameters(), 0.5)
            optimizer.step()


@torch.no_grad()
def act(observations):
    logits = network(torch.as_tensor(observations["observation"]))
    return logits.masked_fill(~torch.as_tensor(observations["action_mask"]), -torch.inf).argmax(1).numpy()


agent = gm.as_policy(act, env, batched=True, observation="wrapped")
print(gm.benchmark(env, {"torchrl": agent}, SLOTS, baselines=["h-mwt", "maxweight"]))
