"""The algorithm "dqn": double Q-learning with action masks, on the value of the queues that an action leaves.

Start reading here. `settings.py` has the hyperparameters, `afterstates.py` says how an action is scored, `learner.py`
trains with torch, and `agent.py` runs the result with NumPy.
"""

from collections.abc import Callable, Collection
from dataclasses import replace

from gym_matching.model import AnyModel
from gym_matching.support import missing_extra

from ..algorithm import Algorithm, Arrays, Header, Learner, Record, SavedForm, Setup
from ..networks.settings import NETWORK_LIBRARIES, PRICES_NEED_PPO, learns_from_differences
from ..recipe import Settings
from .agent import DQNAgent
from .settings import DEFAULT_STEPS, DQNRecipe, DQNSetup


class DQN(Algorithm[DQNRecipe, DQNSetup]):
    name = "dqn"
    recipe_type = DQNRecipe
    libraries = NETWORK_LIBRARIES

    def default_recipe(self, model: AnyModel, requested: Settings) -> DQNRecipe:
        if requested.get("values") == "prices":
            raise ValueError(PRICES_NEED_PPO)
        recipe = DQNRecipe.for_model(self.name, DEFAULT_STEPS, model, requested)
        if learns_from_differences(model, requested):
            # A shorter discount widens the gap between actions, and the target network must keep up with the horizon.
            return replace(recipe, gamma=0.95, target_updates=20)
        return recipe

    def prepare(self, common: Setup[DQNRecipe], requested: Collection[str]) -> DQNSetup:
        return DQNSetup.prepare(common)

    def learner_type(self) -> Callable[[DQNSetup, int, int], Learner]:
        try:
            from .learner import DQNLearner
        except ImportError as error:
            raise missing_extra("agents", "Training", error) from error
        return DQNLearner

    def make_agent(self, setup: DQNSetup, parameters: Arrays, record: Record) -> DQNAgent:
        return DQNAgent(setup, parameters, record)

    def write_setup(self, setup: DQNSetup) -> SavedForm:
        return setup.saved_form()

    def read_setup(self, common: Setup[DQNRecipe], header: Header, arrays: Arrays) -> DQNSetup:
        return DQNSetup.read(common, header, arrays)

    def curve_title(self, setup: DQNSetup) -> str:
        return f"DQN on {setup.model.name}, {setup.reward_text()}"
