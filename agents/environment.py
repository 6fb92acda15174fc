"""The environment that the recipes train on."""

from typing import Any

import gymnasium as gym
import numpy as np

from gym_matching.envs.sb3 import MatchingVecEnv
from gym_matching.envs.vector import MatchingVectorEnv
from gym_matching.envs.wrappers import VectorFeatureObservation, VectorWorkloadShaping
from gym_matching.support import Array

from .agent import Setup


class _Practice(gym.vector.VectorWrapper):
    """Scales the reward, and runs the first few sub-environments in short episodes from large queues.

    Without those a network never learns to drain queues that its own good control prevents.
    """

    def __init__(self, env: gym.vector.VectorEnv, setup: Setup, seed: int) -> None:
        super().__init__(env)
        self._setup, self._rng, self._clock = setup, np.random.default_rng(seed), 0
        self._overloaded = np.arange(self.num_envs) < setup.recipe.overload_environments

    def _large_queues(self) -> Array:
        """Sizes are log-uniform up to the trained range, and most of each side's items are in few classes."""
        model, rng = self._setup.model, self._rng
        sizes = np.exp(rng.uniform(1, np.log(self._setup.recipe.trained_range + 3), self.num_envs)).astype(int)
        shares = (rng.dirichlet(np.full(len(side), 0.3), self.num_envs) for side in (model.demand, model.supply))
        return np.hstack([rng.multinomial(sizes, each) for each in shares])

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        result = self.env.reset(seed=seed, options=options)
        chosen = self._overloaded & (options or {}).get("reset_mask", True)
        return self.env.reset(options={"reset_mask": chosen, "state": self._large_queues()}) if chosen.any() else result

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self._clock += 1
        if self._clock % self._setup.recipe.overload_steps == 0:
            truncated = truncated | self._overloaded
        closed = (actions == 0) | (self._setup.recipe.action_mode == "flat")
        masks = {"action_mask": info["action_mask"]}  # The rest would only be copied into a dict for each row.
        return observations, self._setup.reward(-rewards, closed), terminated, truncated, masks


def training_env(setup: Setup, seed: int, features: bool) -> MatchingVecEnv:
    recipe = setup.recipe
    env: gym.vector.VectorEnv = MatchingVectorEnv(
        recipe.environments,
        setup.model,
        action_mode=recipe.action_mode,
        invalid_action="raise",
        max_episode_steps=recipe.episode_steps,
    )
    values = setup.guide or "paper"
    env = _Practice(VectorWorkloadShaping(env, values) if recipe.shaping else env, setup, seed)
    return MatchingVecEnv(VectorFeatureObservation(env, values) if features else env)
