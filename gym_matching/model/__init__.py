"""The matching model: its graph, costs and arrivals, its actions, and the named scenarios."""

from gym_matching.model.model import Model
from gym_matching.model.scenarios import SCENARIOS, scenario

__all__ = ["SCENARIOS", "Model", "scenario"]
