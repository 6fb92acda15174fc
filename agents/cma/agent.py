"""The lookahead policy with a tuned value function.

The tuned numbers are changes to that function: to log ε, to the logarithm of the blend, and then for each set to the
logarithm of its weight and to its shift. A file stores them as the single column of one layer.
"""

import numpy as np

from gym_matching.baselines.lookahead import AfterstateGreedy
from gym_matching.support import Array

from ..algorithm import Arrays, Record, TrainedAgent
from ..layers import Layer, pack_layers, unpack_layers
from .settings import CMASetup

_GLOBAL_CHANGES = 2  # To ε and to the blend.
_CHANGES_PER_SET = 2  # To its weight and to its shift.
_TUNED_SETS = 24  # This many of the most costly sets get changes of their own. Any others share the last one's.
_SHIFT_UNIT = 2.0  # Items, so that a step of 1 matters about as much in a shift as in the logarithm of a weight.
_LARGEST_CHANGE = 10.0  # Keeps the exponentials finite.


def change_count(setup: CMASetup) -> int:
    return _GLOBAL_CHANGES + _CHANGES_PER_SET * min(len(setup.value_function.sets), _TUNED_SETS)


def as_parameters(changes: Array) -> Arrays:
    return pack_layers([Layer(changes[:, None].copy(), np.zeros(1))])


class TunedAgent(AfterstateGreedy, TrainedAgent):
    """The agent that the algorithm "cma" trains."""

    def __init__(self, setup: CMASetup, parameters: Arrays, record: Record) -> None:
        layers = unpack_layers(parameters)
        changes = layers[0].weights[:, 0].clip(-_LARGEST_CHANGE, _LARGEST_CHANGE)
        if len(changes) != change_count(setup):
            raise ValueError("it has the wrong number of parameters for its value function")
        original = setup.value_function
        epsilon_change, blend_change = changes[:_GLOBAL_CHANGES]
        row_of_set = np.arange(len(original.sets)).clip(max=_TUNED_SETS - 1)
        weight_changes, shift_changes = changes[_GLOBAL_CHANGES:].reshape(-1, _CHANGES_PER_SET)[row_of_set].T
        tuned = original.changed(
            epsilon=original.epsilon * float(np.exp(epsilon_change)),
            blend=original.blend * float(np.exp(blend_change)),
            weights=original.weights * np.exp(weight_changes),
            shifts=original.shifts + _SHIFT_UNIT * shift_changes,
        )
        super().__init__(tuned, setup.recipe.trained_range)
        self._set_origin(setup, parameters, record)
        self.layers = layers
        self.note = f"lookahead, tuned; above {self.most_pairs} pairs it minimises only the sum of squared queues"
