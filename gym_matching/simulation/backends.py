"""Which `SimulatorBackend` each kind of model has."""

from typing import Any

from gym_matching.model import AnyModel, Market, Model
from gym_matching.simulation.markets.backend import MarketBackend
from gym_matching.simulation.runners.base import SimulatorBackend
from gym_matching.simulation.slots.backend import ModelBackend


def backend_of(model: AnyModel) -> SimulatorBackend[Any]:
    """Its records are of one type, which callers pass on and never read."""
    if isinstance(model, Market):
        return MarketBackend(model)
    assert isinstance(model, Model)
    return ModelBackend(model)
