"""The algorithm "cma": CMA-ES tunes the value function of the lookahead policy. It needs no torch.

Start reading here. `settings.py` has the hyperparameters, `agent.py` says what the tuned numbers mean, and `search.py`
finds them.
"""

from collections.abc import Callable, Collection
from dataclasses import replace

from gym_matching.envs.training import learnable_mode
from gym_matching.model import AnyModel
from gym_matching.policy.safeguard import default_safeguard_limit
from gym_matching.shaping.reward_scale import RewardScale
from gym_matching.shaping.workload import FeatureMap

from ..algorithm import Algorithm, Arrays, Header, Learner, Record, SavedForm, Setup
from ..budget import fitted_length
from ..joint_values import joint_value_function, read_value_function, require_workloads, write_value_function
from ..networks.settings import default_discount
from ..recipe import Settings
from ..search import LEAST_TRIAL_STEPS, SEARCH_LIBRARIES
from ..selection_defaults import default_evaluations
from .agent import TunedAgent
from .settings import DEFAULT_STEPS, CMARecipe, CMASetup


class TunedLookahead(Algorithm[CMARecipe, CMASetup]):
    name = "cma"
    recipe_type = CMARecipe
    libraries = SEARCH_LIBRARIES

    def default_recipe(self, model: AnyModel, requested: Settings) -> CMARecipe:
        require_workloads(model)
        return CMARecipe(
            algo=self.name,
            steps=DEFAULT_STEPS,
            trained_range=default_safeguard_limit(model),
            evaluations=default_evaluations(model),
            # The search reads none of the rest. They have the values that every release has recorded for it.
            shaping=True,
            action_mode=learnable_mode(model),
            gamma=default_discount(model, shaping=True),
            batch_size=512,
            values="joint",
        )

    def prepare(self, common: Setup[CMARecipe], requested: Collection[str]) -> CMASetup:
        model = common.model
        recipe = common.recipe
        if "trial_steps" not in requested:
            trial_steps = fitted_length(recipe.trial_steps, recipe.population, recipe.steps, LEAST_TRIAL_STEPS)
            recipe = replace(recipe, trial_steps=trial_steps)
        value_function = joint_value_function(model)
        if not value_function.fixed.all():  # A joint table that covers only some of the sets hinders the search.
            value_function = value_function.without_table()
        return CMASetup(
            model=model,
            recipe=recipe,
            versions=common.versions,
            value_function=value_function,
            # These two are likewise only recorded.
            feature_sets=FeatureMap(model).sets,
            reward=RewardScale.for_model(model, recipe.shaping),
        )

    def learner_type(self) -> Callable[[CMASetup, int, int], Learner]:
        from .search import LookaheadSearch

        return LookaheadSearch

    def make_agent(self, setup: CMASetup, parameters: Arrays, record: Record) -> TunedAgent:
        return TunedAgent(setup, parameters, record)

    def write_setup(self, setup: CMASetup) -> SavedForm:
        return write_value_function(setup.value_function)

    def read_setup(self, common: Setup[CMARecipe], header: Header, arrays: Arrays) -> CMASetup:
        return CMASetup(**vars(common), value_function=read_value_function(common.model, header, arrays))

    def curve_title(self, setup: CMASetup) -> str:
        return f"CMA on {setup.model.name}"
