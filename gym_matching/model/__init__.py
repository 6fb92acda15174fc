"""The two kinds of model: their graphs, dynamics and actions, and the named scenarios.

Start with `model.py` (discrete time, the paper's setting) and `market.py` (continuous time, with abandonment).
`base.py` has what they share. `dynamics.py` says how the queues move, `actions/` what the controller may decide,
and `stability/` whether any policy can keep the queues finite.
"""

from gym_matching.model.base import AnyModel
from gym_matching.model.market import Market
from gym_matching.model.model import Model
from gym_matching.model.scenarios import SCENARIOS, scenario

__all__ = ["SCENARIOS", "AnyModel", "Market", "Model", "scenario"]
