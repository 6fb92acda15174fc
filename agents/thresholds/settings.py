"""The hyperparameters of the search over thresholds."""

from dataclasses import dataclass
from typing import Annotated

from ..algorithm import Setup
from ..recipe import Count, Recipe, at_least
from ..search import LEAST_POPULATION

DEFAULT_STEPS = {"model": 1_200_000_000, "market": 300_000_000}
"""By the kind of model."""
MOST_PARAMETERS = 50_000
"""Beyond this, drawing the candidates takes longer than their trials, and the search would need days."""


@dataclass(frozen=True, kw_only=True)
class ThresholdRecipe(Recipe):
    """The search's own settings.

    Attributes:
        evaluations: How many checkpoints are scored. The scores only draw the learning curve, so a few are enough.
        population: The candidates in a generation.
        trial_steps: The steps for which each candidate of the first generation is simulated. Later trials are longer.
    """

    evaluations: Count = 5
    population: Annotated[int, at_least(LEAST_POPULATION)] = 16
    trial_steps: Count = 1_000

    def accepts(self, name: str) -> bool:
        if name == "shaping":  # The search never shapes its reward, so `shaping=False` asks for what it does anyway.
            return not self.shaping
        return super().accepts(name)


ThresholdSetup = Setup[ThresholdRecipe]
