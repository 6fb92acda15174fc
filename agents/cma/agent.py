"""The lookahead policy with tuned numbers, which the algorithm `cma` trains."""

from typing import Any

import numpy as np

from gym_matching.baselines.lookahead import AfterstateGreedy

from .agent import Layers, Setup

_OWN_SETS = 24  # This many of the dearest sets get a weight and a shift each. Any others share the last.
_SHIFT_UNIT = 2.0  # Items, so that a step of 1 matters about as much in a shift as in the logarithm of a weight.
_WIDEST = 10.0


def parameter_count(setup: Setup) -> int:
    assert setup.guide is not None
    return 2 + 2 * min(len(setup.guide.sets), _OWN_SETS)


class TunedAgent(AfterstateGreedy):
    """Its one layer holds the changes to its guide: to log ε, to the log of the blend, and to each weight and shift.

    Attributes:
        model, recipe, versions, record: As in `Agent`.
    """

    name = "cma"

    def __init__(self, setup: Setup, layers: Layers, record: dict[str, Any]) -> None:
        guide = setup.guide
        changes = layers[0][0][:, 0].clip(-_WIDEST, _WIDEST)
        assert guide is not None
        if len(changes) != parameter_count(setup):
            raise ValueError("its numbers do not fit its sets")
        own = changes[2:].reshape(-1, 2)[np.arange(len(guide.sets)).clip(max=_OWN_SETS - 1)]
        tuned = guide.changed(
            epsilon=guide.epsilon * float(np.exp(changes[0])),
            blend=guide.blend * float(np.exp(changes[1])),
            weights=guide.weights * np.exp(own[:, 0]),
            shifts=guide.shifts + _SHIFT_UNIT * own[:, 1],
        )
        super().__init__(tuned, setup.recipe.trained_range)
        self.setup = setup
        self.recipe = setup.recipe
        self.versions = setup.versions
        self.layers = layers
        self.record = record
        self.note = f"lookahead, tuned; lowers the sum of squares alone above {self.most_pairs} pairs"
