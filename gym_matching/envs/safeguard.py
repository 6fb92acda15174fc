"""Wrappers that let a stable baseline decide far outside the usual range, so that no learner's queues run away."""

from typing import Any

import gymnasium as gym
import numpy as np

from gym_matching.arguments import whole_number
from gym_matching.envs.cores import vector_info
from gym_matching.envs.single import MatchingEnv
from gym_matching.envs.vector import MatchingVectorEnv
from gym_matching.model import AnyModel
from gym_matching.policy import make_policy
from gym_matching.policy.base import checked_match
from gym_matching.policy.safeguard import SafeguardRule, default_safeguard_limit
from gym_matching.support import Array


class _Guard:
    """The baseline's actions, for the copies of an environment in which it decides."""

    def __init__(self, model: AnyModel, action_mode: str, limit: int | None, copies: int) -> None:
        limit = default_safeguard_limit(model) if limit is None else whole_number(limit, "limit")
        self.safeguard_rule = SafeguardRule(model.safeguard_baseline, limit)
        self._model = model
        self._baseline = make_policy(self.safeguard_rule.baseline, model)
        self._by_edge = model.actions(action_mode).mode == "edge"
        self._plans = np.full((copies, model.max_matches + 1), -1)  # The edges of the slot. The last −1 closes it.

    def take_over(self, observations: Array) -> tuple[Array, Array]:
        """Whether the baseline decides in each copy, and its actions there."""
        model = self._model
        states = observations[:, : len(model.classes)].astype(np.int64)
        if self._by_edge:
            return self._take_over_edges(states, model.max_matches - observations[:, -1].astype(np.int64))
        taken = self.safeguard_rule.applies(states)
        if not taken.any():
            return taken, np.empty(0, np.int64)
        return taken, model.flat_actions.numbers(self._baseline.decide(states[taken]))

    def _take_over_edges(self, states: Array, made: Array) -> tuple[Array, Array]:
        """A slot belongs to whoever opened it, so the pairs that it has `made` still count as present."""
        taken = states.sum(axis=1) + 2 * made > self.safeguard_rule.most_items
        opening = taken & (made == 0)
        if opening.any():
            _, self._plans[opening, :-1] = checked_match(self._baseline, self._model, states[opening])
        return taken, self._plans[taken, made[taken]] + 1


def _check_actions(given: gym.Space, bare: gym.Space) -> None:
    if given != bare:
        raise ValueError("The safeguard needs the environment's own actions. Put it inside any action wrapper.")


class Safeguard(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Above `limit` pairs, MaxWeight decides and the action is ignored. In a market, Longest decides.

    `info["safeguard"]` says whether it decided, and `info["action"]` is the action that was passed on. Scores go
    through it, and give the share of steps that it took over.

    Args:
        limit: By default, a size that a good policy passes in fewer than one step in a million.
    """

    def __init__(self, env: gym.Env, limit: int | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, limit=limit)
        super().__init__(env)
        if not isinstance(env.unwrapped, MatchingEnv):
            raise ValueError("Safeguard wraps a single matching environment, as gym.make returns it.")
        self._bare = env.unwrapped
        _check_actions(env.action_space, self._bare.action_space)
        self._guard = _Guard(self._bare.model, self._bare.action_mode, limit, copies=1)
        self.safeguard_rule = self._guard.safeguard_rule

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"safeguard": False, "action": 0}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if not self._bare.core.state:
            return self.env.step(action)  # Which says to reset first.
        taken, own = self._guard.take_over(self._bare.observation[None])
        action = own[0] if taken[0] else action
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, info | {"safeguard": bool(taken[0]), "action": int(action)}


class VectorSafeguard(gym.vector.VectorWrapper):
    """`Safeguard` for the native vector environment."""

    def __init__(self, env: gym.vector.VectorEnv, limit: int | None = None) -> None:
        super().__init__(env)
        if not isinstance(env.unwrapped, MatchingVectorEnv):
            raise ValueError(
                "VectorSafeguard wraps the native vector environment. "
                "With another vectorization_mode, pass wrappers=[Safeguard] to gym.make_vec."
            )
        self._bare = env.unwrapped
        _check_actions(env.single_action_space, self._bare.single_action_space)
        self._guard = _Guard(self._bare.model, self._bare.action_mode, limit, self.num_envs)
        self.safeguard_rule = self._guard.safeguard_rule

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        return observations, info | vector_info(
            info["_action_mask"], safeguard=np.zeros(self.num_envs, bool), action=np.zeros(self.num_envs, np.int64)
        )

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        taken, own = self._guard.take_over(self._bare.observation)
        if taken.any() and np.shape(actions) == taken.shape:  # The environment names any other shape.
            every = np.zeros(self.num_envs, np.int64)
            every[taken] = own
            actions = np.where(taken, every, actions)
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        info |= vector_info(
            np.ones(self.num_envs, bool), safeguard=taken & self._bare.acted, action=np.array(actions, np.int64)
        )
        return observations, rewards, terminated, truncated, info
