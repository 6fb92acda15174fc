"""The matching model: its graph, costs and arrivals, its actions, and the named scenarios."""

from gym_matching.model.files import load_model, save_model
from gym_matching.model.lookup import ModelLike, as_model
from gym_matching.model.model import Model
from gym_matching.model.scenarios import SCENARIOS, scenario

__all__ = ["SCENARIOS", "Model", "ModelLike", "as_model", "load_model", "save_model", "scenario"]
