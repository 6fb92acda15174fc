"""PPO, on sb3-contrib's `MaskablePPO`."""

from typing import Any

from sb3_contrib import MaskablePPO

from .agent import Setup
from .environment import training_env


def build(setup: Setup, seed: int) -> MaskablePPO:
    recipe = setup.recipe
    return MaskablePPO(
        "MlpPolicy",
        training_env(setup, seed, features=True),
        learning_rate=lambda remaining: recipe.learning_rate * min(1.0, max(0.0, 2 * remaining)),
        n_steps=recipe.rollout_steps,
        batch_size=recipe.batch_size,
        n_epochs=recipe.epochs,
        gamma=recipe.gamma,
        gae_lambda=recipe.gae_lambda,
        ent_coef=recipe.entropy,
        policy_kwargs={"net_arch": [recipe.width] * 2},
        seed=seed,
        device="cpu",
    )


def network(learner: MaskablePPO) -> list[Any]:
    """The modules that turn features into action scores."""
    return [*learner.policy.mlp_extractor.policy_net, learner.policy.action_net]
