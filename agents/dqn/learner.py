"""A masked double DQN, on Stable-Baselines3's `DQN`.

The mask is a function of the bare observation, so the replay buffer need not hold it. It applies in
exploration, in the greedy choice, and in the target's maximum over the next state.

Stable-Baselines3 has no public way to mask the warm-up or to change the stored action. So `MaskedDQN` overrides
`_sample_action` and `_store_transition`, and uses `_last_obs`, `_n_updates` and `_update_learning_rate` as the
library's own subclasses do. A test checks that the installed release still has each of them.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import DQN
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.torch_layers import create_mlp
from stable_baselines3.common.type_aliases import PyTorchObs
from stable_baselines3.dqn.policies import DQNPolicy

from gym_matching.support import Array

from ..algorithm import Arrays
from ..networks.learner import StableBaselinesLearner, make_environment
from .afterstates import Afterstates
from .settings import DQNSetup

_REPLAY_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
_LONGEST_WARM_UP = 5_000  # Steps of random actions before learning starts. A short run spends a tenth of its steps.
_EXPLORATION_SHARE = 0.2  # The part of the run over which ε falls to its floor.

# The signatures of Stable-Baselines3 allow for these, although our observations are arrays and there is no memory.
_Observations = Array | dict[str, Array]
_Memory = tuple[Array, ...] | None


class AfterstateNetwork(BasePolicy):
    """Q(x, u) = r(x, u) + V(x − u), and −∞ for a masked action."""

    def __init__(
        self, observation_space: spaces.Space, action_space: spaces.Space, afterstates: Afterstates, widths: list[int]
    ) -> None:
        super().__init__(observation_space, action_space)
        self.afterstates = afterstates
        empty_queues = np.zeros((1, spaces.flatdim(observation_space)))
        _, features = afterstates(empty_queues, np.zeros(1, dtype=int))
        self.value = torch.nn.Sequential(*create_mlp(features.shape[1], 1, widths))

    def score(self, observations: Array, actions: Array) -> torch.Tensor:
        """Q of one action for each observation."""
        rewards, features = map(torch.from_numpy, self.afterstates(observations, actions))
        return rewards + self.value(features)[:, 0]

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        states = observations.numpy()
        masks = self.afterstates.actions.masks(states)
        rows, actions = np.nonzero(masks)
        scores = torch.full(masks.shape, -torch.inf)
        scores[torch.from_numpy(rows), torch.from_numpy(actions)] = self.score(states[rows], actions)
        return scores

    def greedy_actions(self, observations: PyTorchObs) -> Array:
        return self(observations).detach().numpy().argmax(axis=1)

    def _predict(self, observation: PyTorchObs, deterministic: bool = True) -> torch.Tensor:
        return torch.from_numpy(self.greedy_actions(observation))


class AfterstatePolicy(DQNPolicy):
    """Takes the arguments of its base class, and the afterstates."""

    def __init__(self, *args: Any, afterstates: Afterstates, **kwargs: Any) -> None:
        self.afterstates = afterstates
        super().__init__(*args, **kwargs)

    def make_q_net(self) -> Any:  # The library declares its own `QNetwork` here, and needs only a `BasePolicy`.
        return AfterstateNetwork(self.observation_space, self.action_space, self.afterstates, self.net_arch)


class MaskedDQN(DQN):
    # Both are an `AfterstateNetwork`, where the library declares its own `QNetwork`.
    q_net: Any
    q_net_target: Any

    def predict(
        self,
        observation: _Observations,
        state: _Memory = None,
        episode_start: Array | None = None,
        deterministic: bool = False,
    ) -> tuple[Array, _Memory]:
        """ε-greedy over the feasible actions. Each environment explores on its own."""
        greedy, _ = self.policy.predict(observation)
        if deterministic:
            return greedy, state
        rng = self.action_space.np_random
        masks = self.q_net.afterstates.actions.masks(np.atleast_2d(np.asarray(observation)))
        epsilon = 1.0 if self.num_timesteps < self.learning_starts else self.exploration_rate
        uniform = np.where(masks, rng.random(masks.shape), -1).argmax(axis=1).reshape(greedy.shape)
        explores = rng.random(greedy.shape) < epsilon
        return np.where(explores, uniform, greedy), state

    def _sample_action(
        self, learning_starts: int, action_noise: ActionNoise | None = None, n_envs: int = 1
    ) -> tuple[Array, Array]:
        """The base class would warm up on unmasked actions."""
        assert self._last_obs is not None
        actions, _ = self.predict(self._last_obs)
        return actions, actions

    def _store_transition(
        self,
        replay_buffer: ReplayBuffer,
        buffer_action: Array,
        new_obs: _Observations,
        reward: Array,
        dones: Array,
        infos: list[dict[str, Any]],
    ) -> None:
        """Where the safeguard decided, the network must learn from the safeguard's action and not from its own."""
        actions_taken = np.array([info["action"] for info in infos])
        super()._store_transition(replay_buffer, actions_taken, new_obs, reward, dones, infos)

    @torch.no_grad()
    def next_values(self, observations: torch.Tensor) -> torch.Tensor:
        """The online network picks the best feasible action, and the target network values it."""
        return self.q_net_target.score(observations.numpy(), self.q_net.greedy_actions(observations))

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


class DQNLearner(StableBaselinesLearner[DQNSetup, MaskedDQN]):
    """Its state includes the replay buffer."""

    def _build(self, setup: DQNSetup, seed: int) -> MaskedDQN:
        recipe = setup.recipe
        step_share = recipe.environments / recipe.steps  # Adding it keeps the last update's learning rate above 0.
        return MaskedDQN(
            AfterstatePolicy,
            make_environment(setup, seed, features=False),
            learning_rate=lambda remaining_share: recipe.learning_rate * (remaining_share + step_share),
            buffer_size=recipe.replay_size,
            learning_starts=min(_LONGEST_WARM_UP, recipe.steps // 10),
            batch_size=recipe.batch_size,
            gamma=recipe.gamma,
            train_freq=1,
            target_update_interval=recipe.target_updates * recipe.environments,
            exploration_fraction=_EXPLORATION_SHARE,
            exploration_final_eps=recipe.final_epsilon,
            policy_kwargs={"afterstates": Afterstates(setup), "net_arch": [recipe.width, recipe.width]},
            seed=seed,
            device="cpu",
        )

    @property
    def update_steps(self) -> int:
        return self.sb3_model.n_envs

    def _train(self, steps: int, callback: BaseCallback) -> None:
        # None turns off the log after every few episodes. The library supports that, although its types do not say so.
        self.sb3_model.learn(steps, callback, log_interval=None, reset_num_timesteps=False)  # type: ignore[arg-type]

    def _agent_modules(self) -> Iterable[torch.nn.Module]:
        return self.sb3_model.q_net.value

    @property
    def _replay(self) -> ReplayBuffer:
        assert self.sb3_model.replay_buffer is not None
        return self.sb3_model.replay_buffer

    def state(self) -> Arrays:
        arrays = super().state()
        for name in _REPLAY_ARRAYS:
            arrays[f"replay/{name}"] = getattr(self._replay, name)
        arrays["replay/position"] = np.array([self._replay.pos, self._replay.full])
        return arrays

    def restore(self, state: Arrays) -> None:
        super().restore(state)
        for name in _REPLAY_ARRAYS:
            getattr(self._replay, name)[:] = state[f"replay/{name}"]
        position, full = state["replay/position"]
        self._replay.pos = int(position)
        self._replay.full = bool(full)
