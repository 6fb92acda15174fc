"""The environment of a recipe."""

from gym_matching.envs.sb3 import MatchingVecEnv
from gym_matching.envs.training import training_env

from .agent import Setup


def recipe_env(setup: Setup, seed: int, features: bool) -> MatchingVecEnv:
    recipe = setup.recipe
    env: MatchingVecEnv = training_env(
        setup.model,
        recipe.environments,
        recipe.shaping,
        seed,
        "sb3",
        action_mode=recipe.action_mode,
        invalid_action="raise",
        features=features,
        values=setup.guide or setup.prices or "paper",
        limit=recipe.trained_range,
        episode_steps=recipe.episode_steps,
        overload_environments=recipe.overload_environments,
        overload_steps=recipe.overload_steps,
        reward=setup.reward,
    )
    return env
