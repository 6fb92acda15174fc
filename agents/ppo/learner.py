"""PPO, on sb3-contrib's `MaskablePPO`."""

from typing import Any

from sb3_contrib import MaskablePPO

from .agent import Setup
from .environment import recipe_env
from .priced_policy import PricedPolicy


def build(setup: Setup, seed: int) -> MaskablePPO:
    recipe = setup.recipe
    # Stable-Baselines3 gives the share that remains after a rollout. The rate goes by the share before it, never 0.
    rollout = recipe.rollout_steps * recipe.environments / recipe.steps
    return MaskablePPO(
        PricedPolicy if setup.prices else "MlpPolicy",
        recipe_env(setup, seed, features=True),
        learning_rate=lambda remaining: recipe.learning_rate * min(1.0, 2 * (remaining + rollout)),
        n_steps=recipe.rollout_steps,
        batch_size=recipe.batch_size,
        n_epochs=recipe.epochs,
        gamma=recipe.gamma,
        gae_lambda=recipe.gae_lambda,
        ent_coef=recipe.entropy,
        policy_kwargs={"net_arch": [recipe.width] * 2} | ({"market": setup.model} if setup.prices else {}),
        seed=seed,
        device="cpu",
    )


def network(learner: MaskablePPO) -> list[Any]:
    """The modules that turn features into action scores."""
    return [*learner.policy.mlp_extractor.policy_net, *learner.policy.action_net.modules()]
