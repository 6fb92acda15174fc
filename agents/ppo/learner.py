"""Training with sb3-contrib's `MaskablePPO`."""

from collections.abc import Iterable

import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.callbacks import BaseCallback

from ..networks.learner import StableBaselinesLearner, make_environment
from .priced_policy import PricedPolicy
from .settings import PPOSetup


class PPOLearner(StableBaselinesLearner[PPOSetup, MaskablePPO]):
    def _build(self, setup: PPOSetup, seed: int) -> MaskablePPO:
        recipe = setup.recipe
        rollout_share = recipe.rollout_steps * recipe.environments / recipe.steps

        def learning_rate(remaining_share: float) -> float:
            """Constant for the first half of the run, and then falling.

            Stable-Baselines3 gives the share that remains after a rollout. The share before it is never 0, so the last
            update still learns.
            """
            return recipe.learning_rate * min(1.0, 2 * (remaining_share + rollout_share))

        policy_type: type[MaskableActorCriticPolicy] = MaskableActorCriticPolicy
        policy_arguments: dict[str, object] = {"net_arch": [recipe.width, recipe.width]}
        if setup.prices is not None:
            policy_type = PricedPolicy
            policy_arguments["market"] = setup.model
        return MaskablePPO(
            policy_type,
            make_environment(setup, seed, features=True),
            learning_rate=learning_rate,
            n_steps=recipe.rollout_steps,
            batch_size=recipe.batch_size,
            n_epochs=recipe.epochs,
            gamma=recipe.gamma,
            gae_lambda=recipe.gae_lambda,
            ent_coef=recipe.entropy,
            policy_kwargs=policy_arguments,
            seed=seed,
            device="cpu",
        )

    @property
    def update_steps(self) -> int:
        return self.sb3_model.n_steps * self.sb3_model.n_envs

    def _train(self, steps: int, callback: BaseCallback) -> None:
        self.sb3_model.learn(steps, callback, log_interval=1, reset_num_timesteps=False)

    def _agent_modules(self) -> Iterable[torch.nn.Module]:
        policy = self.sb3_model.policy
        return [*policy.mlp_extractor.policy_net, *policy.action_net.modules()]
