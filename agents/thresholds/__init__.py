"""The algorithm "thresholds": CMA-ES learns a score for each edge from rewards alone. It needs no torch.

Nothing that it learns may come from the model's rates or costs. Start reading here. `settings.py` has the
hyperparameters, `agent.py` the rule and how it is printed, and `search.py` the search.
"""

from collections.abc import Callable, Collection
from dataclasses import replace

from gym_matching.baselines.thresholds import inputs_of
from gym_matching.model import AnyModel

from ..algorithm import Algorithm, Arrays, Header, Learner, Record, SavedForm, Setup
from ..budget import fitted_length, update_fits
from ..recipe import Settings
from ..search import LEAST_TRIAL_STEPS, SEARCH_LIBRARIES
from .agent import ThresholdAgent
from .settings import DEFAULT_STEPS, MOST_PARAMETERS, ThresholdRecipe, ThresholdSetup

_FIRST_FORMAT = 3  # The file format that introduced it.


class LearnedThresholds(Algorithm[ThresholdRecipe, ThresholdSetup]):
    name = "thresholds"
    recipe_type = ThresholdRecipe
    libraries = SEARCH_LIBRARIES
    keeps_last_checkpoint = True  # A checkpoint's score uses the model's rates, so it must not choose the result.
    uses_all_cores = True

    def default_recipe(self, model: AnyModel, requested: Settings) -> ThresholdRecipe:
        # `prepare` replaces the range by one that a trial shows.
        return ThresholdRecipe(algo=self.name, steps=DEFAULT_STEPS[model.kind], trained_range=1)

    def prepare(self, common: ThresholdSetup, requested: Collection[str]) -> ThresholdSetup:
        from .search import observed_range

        model = common.model
        parameter_count = len(model.edges) * (len(inputs_of(model)) + 1)
        if parameter_count > MOST_PARAMETERS:
            raise ValueError(
                f"thresholds would search over {parameter_count:,} numbers on {model.name}, and its limit is "
                f"{MOST_PARAMETERS:,}. Use ppo, or a smaller graph."
            )
        recipe = common.recipe
        trials = recipe.population + 1
        if "trial_steps" not in requested and not update_fits(0, trials * recipe.trial_steps, recipe.steps):
            trial_steps = fitted_length(recipe.trial_steps, trials, recipe.steps, LEAST_TRIAL_STEPS)
            recipe = replace(recipe, trial_steps=trial_steps)
        if "trained_range" not in requested:
            recipe = replace(recipe, trained_range=observed_range(model, recipe.seed))
        return replace(common, recipe=recipe)

    def learner_type(self) -> Callable[[ThresholdSetup, int, int], Learner]:
        from .search import ThresholdSearch

        return ThresholdSearch

    def make_agent(self, setup: ThresholdSetup, parameters: Arrays, record: Record) -> ThresholdAgent:
        return ThresholdAgent(setup, parameters, record)

    def write_setup(self, setup: ThresholdSetup) -> SavedForm:
        return SavedForm(_FIRST_FORMAT)

    def read_setup(self, common: Setup[ThresholdRecipe], header: Header, arrays: Arrays) -> ThresholdSetup:
        return common
