"""A model as plain lists, for the single environment. For a handful of classes they beat arrays several times over."""

from typing import Any

import numpy as np

from gym_matching.model import Model
from gym_matching.relaxations.workload import bottleneck_vector
from gym_matching.support import Array

_MASK_CACHE_BYTES = 2**23
_ENTRY_BYTES = 200  # What an array and its place in a dict take, beside the data.


class Tables:
    """Nothing here belongs to an episode, so copies of an environment share it."""

    def __init__(self, model: Model, action_mode: str) -> None:
        self._model = model
        self._actions = model.actions(action_mode)
        law = model.dynamics
        self.graph = model.graph
        self.most = model.max_matches
        self.pairs = self._actions.pairs
        self.size = self._actions.observation_size
        self.cumulative = law.cumulative.tolist()
        self.last_words = law.last_words.tolist()
        self.arrivals = list(zip(law.demand.tolist(), law.supply.tolist(), strict=True))
        self.costs = model.costs.tolist()
        self.weights = bottleneck_vector(model).tolist()
        self.whole_costs = all(cost.is_integer() and cost < 2**16 for cost in self.costs)  # Sums are then exact.
        # A mask depends on each count only up to a cap. Those capped counts are the digits of its key.
        self.cap = 1 if action_mode == "edge" else model.max_matches
        self.digits = [(self.cap + 1) ** i for i in range(len(self.costs))]
        self.masks: dict[int, Array] = {}

    def mask(self, key: int, state: list[int]) -> Array:
        """The mask of a state in which a match is left, which is then kept under its key."""
        if len(self.masks) * (len(self.pairs) + len(state) + _ENTRY_BYTES) > _MASK_CACHE_BYTES:
            self.masks.clear()
        observation = np.array([[*state, 1][: self.size]])
        self.masks[key] = mask = self._actions.masks(observation)[0].astype(np.int8)
        return mask

    def __deepcopy__(self, memo: dict[int, Any]) -> "Tables":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Tables, (self._model, self._actions.mode)
