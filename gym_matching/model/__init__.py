"""The two kinds of model: their graphs, dynamics and actions, and the named scenarios."""

from gym_matching.model.base import AnyModel
from gym_matching.model.market import Market
from gym_matching.model.model import Model
from gym_matching.model.scenarios import SCENARIOS, scenario

__all__ = ["SCENARIOS", "AnyModel", "Market", "Model", "scenario"]
