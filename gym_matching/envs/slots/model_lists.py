"""A model as plain lists, for the single environment. With few classes they are much faster than arrays."""

import numpy as np

from gym_matching.model import Model
from gym_matching.relaxations.workload import bottleneck_vector
from gym_matching.support import Array

_MASK_CACHE_BYTES = 2**23  # The cache of masks is emptied when it grows beyond this.
_LARGEST_EXACT_COST = 2**16  # With integer costs below this, every c·X is exact in a float.
_ENTRY_BYTES = 200  # What an array and its place in a dict take, beside the data.


class ModelLists:
    """A model's numbers, and a cache of masks. None belongs to an episode, so copies of an environment share them."""

    def __init__(self, model: Model, action_mode: str) -> None:
        self._model = model
        self._actions = model.actions(action_mode)
        dynamics = model.dynamics
        self.max_matches = model.max_matches
        self.pairs = self._actions.pairs
        self.cumulative = dynamics.cumulative.tolist()
        self.last_words = dynamics.last_words.tolist()
        self.arrivals = list(zip(dynamics.demand.tolist(), dynamics.supply.tolist(), strict=True))
        self.costs = model.costs.tolist()
        self.xi = bottleneck_vector(model).tolist()
        self.integer_costs = all(cost.is_integer() and cost < _LARGEST_EXACT_COST for cost in self.costs)
        # A mask depends on each count only up to a cap. Those capped counts are the digits of its key.
        self.cap = 1 if action_mode == "edge" else model.max_matches
        self.place_values = [(self.cap + 1) ** i for i in range(len(self.costs))]
        self.masks: dict[int, Array] = {}

    def mask_key(self, state: list[int]) -> int:
        return sum(min(count, self.cap) * place for count, place in zip(state, self.place_values, strict=True))

    def mask(self, key: int, state: list[int]) -> Array:
        """Compute the mask of a state whose slot still allows a match, and cache it under `key`."""
        if len(self.masks) * (len(self.pairs) + len(state) + _ENTRY_BYTES) > _MASK_CACHE_BYTES:
            self.masks.clear()
        observation = [*state, 1] if self._actions.mode == "edge" else state
        mask = self._actions.masks(np.array([observation]))[0].astype(np.int8)
        self.masks[key] = mask
        return mask

    def __deepcopy__(self, memo: dict[int, object]) -> "ModelLists":
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return ModelLists, (self._model, self._actions.mode)
