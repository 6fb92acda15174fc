"""The safeguard: a stable baseline decides at very long queues, so that a learner's queues stay bounded."""

from typing import Any, SupportsFloat, SupportsIndex

import gymnasium as gym
import numpy as np
from gymnasium.core import ObsType

from gym_matching.arguments import whole_number
from gym_matching.envs.single import MatchingEnv
from gym_matching.envs.systems import Info, VectorStep, add_step_info, vector_info
from gym_matching.envs.vector import MatchingVectorEnv, Seeds, reset_inner
from gym_matching.model import AnyModel
from gym_matching.policy import make_policy
from gym_matching.policy.base import checked_match
from gym_matching.policy.safeguard import SafeguardRule, default_safeguard_limit
from gym_matching.support import Array


class _BaselineActions:
    """The baseline's actions, for the copies of an environment in which it decides."""

    def __init__(self, model: AnyModel, action_mode: str, limit: int | None, copies: int) -> None:
        limit = default_safeguard_limit(model) if limit is None else whole_number(limit, "limit")
        self.safeguard_rule = SafeguardRule(model.safeguard_baseline, limit)
        self._model = model
        self._baseline = make_policy(self.safeguard_rule.baseline, model)
        self._edge_mode = model.actions(action_mode).mode == "edge"
        # In edge mode: the edges that the baseline has chosen for each copy's slot. A −1 closes the slot.
        self._slot_edges = np.full((copies, model.max_matches + 1), -1)

    def take_over(self, observations: Array) -> tuple[Array, Array]:
        """Whether the baseline decides in each copy, and its actions there."""
        model = self._model
        states = observations[:, : len(model.classes)].astype(np.int64)
        if self._edge_mode:
            matches_left = observations[:, -1].astype(np.int64)
            return self._take_over_edges(states, model.max_matches - matches_left)
        taken_over = self.safeguard_rule.applies(states)
        if not np.count_nonzero(taken_over):
            return taken_over, np.empty(0, np.int64)
        return taken_over, model.flat_actions.numbers(self._baseline.decide(states[taken_over]))

    def _take_over_edges(self, states: Array, made: Array) -> tuple[Array, Array]:
        """Whoever starts a slot decides all of it. So the matches already `made` in it still count as present."""
        taken_over = states.sum(axis=1) + 2 * made > self.safeguard_rule.most_items
        opening = taken_over & (made == 0)
        if opening.any():
            _, self._slot_edges[opening, :-1] = checked_match(self._baseline, self._model, states[opening])
        return taken_over, self._slot_edges[taken_over, made[taken_over]] + 1


def _check_actions(given: gym.Space, bare: gym.Space) -> None:
    if given != bare:
        raise ValueError("The safeguard needs the environment's own actions. Put it inside any action wrapper.")


class Safeguard(gym.Wrapper[ObsType, SupportsIndex, ObsType, SupportsIndex], gym.utils.RecordConstructorArgs):
    """Let a stable baseline decide while more than `limit` pairs are present, and ignore the agent's action.

    The baseline is MaxWeight, or Longest in a market. In edge mode it decides the whole slot. `info["safeguard"]` says
    whether it decided, and `info["action"]` is the action that was taken. `gm.evaluate` runs an agent with its
    safeguard, and reports the share of steps that the baseline decided.

    Args:
        env: A single matching environment, with no action wrapper.
        limit: The number of pairs above which the baseline decides. The default is a size that a good policy exceeds in
            fewer than one step in a million.

    Raises:
        ValueError: If `env` is not such an environment, or `limit` is not a whole number.

    Example:
        >>> import gymnasium as gym
        >>> from gym_matching.envs.wrappers import Safeguard
        >>> env = Safeguard(gym.make("BipartiteMatching-N-v0"), limit=5)
        >>> observation, info = env.reset(seed=0, options={"state": [9, 0, 9, 0]})
        >>> observation, reward, terminated, truncated, info = env.step(0)
        >>> info["safeguard"]
        True
    """

    def __init__(self, env: gym.Env, limit: int | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, limit=limit)
        super().__init__(env)
        if not isinstance(env.unwrapped, MatchingEnv):
            raise ValueError("Safeguard wraps a single matching environment, as gym.make returns it.")
        self._bare = env.unwrapped
        _check_actions(env.action_space, self._bare.action_space)
        self._baseline_actions = _BaselineActions(self._bare.model, self._bare.action_mode, limit, copies=1)
        self.safeguard_rule = self._baseline_actions.safeguard_rule

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[ObsType, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"safeguard": False, "action": 0}

    def step(self, action: SupportsIndex) -> tuple[ObsType, SupportsFloat, bool, bool, Info]:
        if not self._bare.system.state:
            return self.env.step(action)  # This raises the error that asks for a reset.
        taken_over, baseline_actions = self._baseline_actions.take_over(self._bare.observation[None])
        if taken_over[0]:
            action = baseline_actions[0]
        observation, reward, terminated, truncated, info = self.env.step(action)
        info = info | {"safeguard": bool(taken_over[0]), "action": int(action)}
        return observation, reward, terminated, truncated, info


class VectorSafeguard(gym.vector.VectorWrapper):
    """`Safeguard` for the native vector environment.

    Args:
        env: What `gym.make_vec` returns by default, with no action wrapper.
        limit: The number of pairs above which the baseline decides. The default is a size that a good policy exceeds in
            fewer than one step in a million.

    Raises:
        ValueError: If `env` is not such an environment, or `limit` is not a whole number.

    Example:
        >>> import gymnasium as gym
        >>> from gym_matching.envs.wrappers import VectorSafeguard
        >>> env = VectorSafeguard(gym.make_vec("BipartiteMatching-N-v0", 2), limit=5)
        >>> observations, info = env.reset(seed=0, options={"state": [[9, 0, 9, 0], [1, 0, 1, 0]]})
        >>> observations, rewards, terminated, truncated, info = env.step([0, 0])
        >>> info["safeguard"].tolist()
        [True, False]
    """

    def __init__(self, env: gym.vector.VectorEnv, limit: int | None = None) -> None:
        super().__init__(env)
        if not isinstance(env.unwrapped, MatchingVectorEnv):
            raise ValueError(
                "VectorSafeguard wraps the native vector environment. "
                "With another vectorization_mode, pass wrappers=[Safeguard] to gym.make_vec."
            )
        self._bare = env.unwrapped
        _check_actions(env.single_action_space, self._bare.single_action_space)
        self._baseline_actions = _BaselineActions(self._bare.model, self._bare.action_mode, limit, self.num_envs)
        self.safeguard_rule = self._baseline_actions.safeguard_rule

    def reset(self, *, seed: Seeds = None, options: dict[str, Any] | None = None) -> tuple[Array, Info]:
        observations, info = reset_inner(self.env, seed, options)
        return observations, info | vector_info(
            info["_action_mask"], safeguard=np.zeros(self.num_envs, bool), action=np.zeros(self.num_envs, np.int64)
        )

    def step(self, actions: Array) -> VectorStep:
        taken_over, baseline_actions = self._baseline_actions.take_over(self._bare.observation)
        # Actions of the wrong shape pass through, so that the environment reports the mistake.
        if len(baseline_actions) and np.shape(actions) == taken_over.shape:
            replacements = np.zeros(self.num_envs, np.int64)
            replacements[taken_over] = baseline_actions
            actions = np.where(taken_over, replacements, actions)
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        acted = self._bare.acted
        taken = np.array(actions, np.int64)
        if np.count_nonzero(acted) < len(acted):  # A step that only resets a copy takes no action.
            taken[~acted] = 0
        add_step_info(info, len(acted), safeguard=taken_over & acted, action=taken)
        return observations, rewards, terminated, truncated, info
