"""A masked double DQN, on Stable-Baselines3's `DQN`.

The mask is a function of the bare observation, so the replay buffer need not hold it. It applies in
exploration, in the greedy choice, and in the target's maximum over the next state.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.torch_layers import create_mlp
from stable_baselines3.dqn.policies import DQNPolicy

from gym_matching.support import Array

from .afterstates import Afterstates
from .agent import Setup
from .environment import recipe_env


class AfterstateNetwork(BasePolicy):
    """Q(x, u) = r(x, u) + V(x − u), and −∞ for a masked action."""

    def __init__(self, observation_space: Any, action_space: Any, afterstates: Afterstates, widths: list[int]) -> None:
        super().__init__(observation_space, action_space)
        self.afterstates = afterstates
        _, features = afterstates(np.zeros((1, *observation_space.shape)), np.zeros(1, dtype=int))
        self.value = torch.nn.Sequential(*create_mlp(features.shape[1], 1, widths))

    def score(self, observations: Array, actions: Array) -> torch.Tensor:
        rewards, features = map(torch.from_numpy, self.afterstates(observations, actions))
        return rewards + self.value(features)[:, 0]

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        states = observations.numpy()
        masks = self.afterstates.actions.masks(states)
        rows, actions = np.nonzero(masks)
        scores = torch.full(masks.shape, -torch.inf)
        scores[torch.from_numpy(rows), torch.from_numpy(actions)] = self.score(states[rows], actions)
        return scores

    def _predict(self, observation: Any, deterministic: bool = True) -> torch.Tensor:
        return torch.from_numpy(self(observation).detach().numpy().argmax(axis=1))


class AfterstatePolicy(DQNPolicy):
    def __init__(self, *args: Any, afterstates: Afterstates, **kwargs: Any) -> None:
        self.afterstates = afterstates
        super().__init__(*args, **kwargs)

    def make_q_net(self) -> Any:
        return AfterstateNetwork(self.observation_space, self.action_space, self.afterstates, self.net_arch)


class MaskedDQN(DQN):
    q_net: Any
    q_net_target: Any

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Array, Any]:
        """ε-greedy over the feasible actions. Each environment explores on its own."""
        actions, _ = self.policy.predict(observation)
        if deterministic:
            return actions, state
        rng = self.action_space.np_random
        masks = self.q_net.afterstates.actions.masks(np.atleast_2d(observation))
        rate = 1.0 if self.num_timesteps < self.learning_starts else self.exploration_rate
        uniform = np.where(masks, rng.random(masks.shape), -1).argmax(axis=1).reshape(actions.shape)
        return np.where(rng.random(actions.shape) < rate, uniform, actions), state

    def _sample_action(self, learning_starts: int, action_noise: Any = None, n_envs: int = 1) -> tuple[Array, Array]:
        """The base class would warm up on unmasked actions."""
        actions, _ = self.predict(self._last_obs)
        return actions, actions

    def _store_transition(
        self, replay_buffer: Any, buffer_action: Array, new_obs: Any, reward: Array, dones: Array, infos: list[Any]
    ) -> None:
        """Where the safeguard took over, the action that is learned from must be the one that it made."""
        made = np.array([info["action"] for info in infos])
        super()._store_transition(replay_buffer, made, new_obs, reward, dones, infos)

    @torch.no_grad()
    def next_values(self, observations: torch.Tensor) -> torch.Tensor:
        """The online network picks the best feasible action, and the target network values it."""
        return self.q_net_target.score(observations.numpy(), self.q_net._predict(observations).numpy())

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        assert self.replay_buffer is not None
        optimizer = self.policy.optimizer
        self._update_learning_rate(optimizer)
        for _ in range(gradient_steps):
            batch = self.replay_buffer.sample(batch_size)
            # Episodes are only ever truncated, so every target bootstraps.
            targets = batch.rewards[:, 0] + self.gamma * self.next_values(batch.next_observations)
            scores = self.q_net.score(batch.observations.numpy(), batch.actions[:, 0].numpy())
            loss = torch.nn.functional.smooth_l1_loss(scores, targets)
            optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(self.q_net.parameters(), self.max_grad_norm)
            optimizer.step()
            self.logger.record_mean("train/loss", loss.item())
        self._n_updates += gradient_steps


def build(setup: Setup, seed: int) -> MaskedDQN:
    recipe = setup.recipe
    return MaskedDQN(
        AfterstatePolicy,
        recipe_env(setup, seed, features=False),
        learning_rate=lambda remaining: recipe.learning_rate * (remaining + recipe.environments / recipe.steps),
        buffer_size=recipe.replay_size,
        learning_starts=min(5_000, recipe.steps // 10),
        batch_size=recipe.batch_size,
        gamma=recipe.gamma,
        train_freq=1,
        target_update_interval=recipe.target_updates * recipe.environments,
        exploration_fraction=0.2,
        exploration_final_eps=recipe.final_epsilon,
        policy_kwargs={"afterstates": setup.afterstates(), "net_arch": [recipe.width] * 2},
        seed=seed,
        device="cpu",
    )


def network(learner: MaskedDQN) -> list[Any]:
    """The modules that turn an afterstate's features into its value."""
    return list(learner.q_net.value)
