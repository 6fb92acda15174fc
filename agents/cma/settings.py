"""The hyperparameters and the setup of the search that tunes the lookahead policy."""

from dataclasses import dataclass
from typing import Annotated

from gym_matching.relaxations.afterstate_value import AfterstateValue

from ..algorithm import Setup
from ..recipe import Count, Recipe, at_least
from ..search import LEAST_POPULATION

DEFAULT_STEPS = 160_000_000


@dataclass(frozen=True, kw_only=True)
class CMARecipe(Recipe):
    """The search's own settings.

    Attributes:
        population: The candidates in a generation.
        trial_steps: The slots for which each candidate is simulated.
    """

    population: Annotated[int, at_least(LEAST_POPULATION)] = 16
    trial_steps: Count = 100_000


@dataclass(frozen=True, kw_only=True)
class CMASetup(Setup[CMARecipe]):
    """`value_function` is the one that the search starts from."""

    value_function: AfterstateValue
