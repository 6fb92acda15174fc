"""The algorithm "ppo": proximal policy optimisation with action masks.

Start reading here. `settings.py` has the hyperparameters and what a file stores of the setup, `learner.py` trains with
torch, and `agent.py` runs the result with NumPy. `priced_policy.py` is the network for `values="prices"`.
"""

from collections.abc import Callable, Collection
from dataclasses import replace

from gym_matching.model import AnyModel
from gym_matching.support import missing_extra

from ..algorithm import Algorithm, Arrays, Header, Learner, Record, SavedForm, Setup
from ..budget import fitted_length
from ..kind_traits import traits_of
from ..networks.settings import NETWORK_LIBRARIES, PRICES_NEED_PPO, learns_from_differences
from ..recipe import Settings
from .agent import PPOAgent
from .settings import DEFAULT_STEPS, PPORecipe, PPOSetup

_LEAST_ROLLOUT_STEPS = 2  # Advantages are normalised, which takes two.


def _fitted_rollout(recipe: PPORecipe) -> int:
    """The length of a rollout that suits the budget, and leaves no minibatch of one transition."""
    length = fitted_length(recipe.rollout_steps, recipe.environments, recipe.steps, _LEAST_ROLLOUT_STEPS)
    if length > _LEAST_ROLLOUT_STEPS and length * recipe.environments % recipe.batch_size == 1:
        return length - 1
    return length


class PPO(Algorithm[PPORecipe, PPOSetup]):
    name = "ppo"
    recipe_type = PPORecipe
    libraries = NETWORK_LIBRARIES

    def default_recipe(self, model: AnyModel, requested: Settings) -> PPORecipe:
        corrects_prices = requested.get("values") == "prices"
        if corrects_prices and not traits_of(model).has_bid_prices:
            raise ValueError(PRICES_NEED_PPO)
        recipe = PPORecipe.for_model(self.name, DEFAULT_STEPS, model, requested)
        if corrects_prices:  # The reward then holds little but what the prices miss.
            return replace(recipe, entropy=0.0, learning_rate=3e-4)
        if learns_from_differences(model, requested):  # The advantages must be less noisy.
            return replace(recipe, gae_lambda=0.7)
        return recipe

    def prepare(self, common: Setup[PPORecipe], requested: Collection[str]) -> PPOSetup:
        if "rollout_steps" not in requested:
            common = replace(common, recipe=replace(common.recipe, rollout_steps=_fitted_rollout(common.recipe)))
        return PPOSetup.prepare(common)

    def learner_type(self) -> Callable[[PPOSetup, int, int], Learner]:
        try:
            from .learner import PPOLearner
        except ImportError as error:
            raise missing_extra("agents", "Training", error) from error
        return PPOLearner

    def make_agent(self, setup: PPOSetup, parameters: Arrays, record: Record) -> PPOAgent:
        return PPOAgent(setup, parameters, record)

    def write_setup(self, setup: PPOSetup) -> SavedForm:
        return setup.saved_form()

    def read_setup(self, common: Setup[PPORecipe], header: Header, arrays: Arrays) -> PPOSetup:
        return PPOSetup.read(common, header, arrays)

    def curve_title(self, setup: PPOSetup) -> str:
        return f"PPO on {setup.model.name}, {setup.reward_text()}"

    def extra_references(self, setup: PPOSetup) -> tuple[str, ...]:
        return () if setup.prices is None else ("bid-price",)
