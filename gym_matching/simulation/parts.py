"""Which `Parts` each kind of model has."""

from typing import Any

from gym_matching.model import AnyModel, Market, Model
from gym_matching.simulation.markets.parts import MarketParts
from gym_matching.simulation.runners.base import Parts
from gym_matching.simulation.slots.parts import SlotParts


def parts_of(model: AnyModel) -> Parts[Any]:
    """Its records are of one type, which callers pass on and never read."""
    if isinstance(model, Market):
        return MarketParts(model)
    assert isinstance(model, Model)
    return SlotParts(model)
