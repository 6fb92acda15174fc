"""The reward that learners see. Saved agents hold a `RewardScale`, and rely on its formula."""

import sys
from dataclasses import dataclass

import numpy as np

from gym_matching.model import AnyModel, Market
from gym_matching.relaxations.bound import standard_bound
from gym_matching.relaxations.relaxation import relax
from gym_matching.support import Array

_NO_KNEE = 1e6


@dataclass(frozen=True)
class RewardScale:
    """Centres a slot's cost and brings it to unit size.

    Beyond `knee` it grows only logarithmically, so that the huge costs of overload do not drown the
    small differences that matter in steady state.

    With `differences`, what is scaled is the change in c·X, and not c·X. Since
    (1 − γ) Σ γᵗ c·X(t + 1) = c·X(0) + Σ γᵗ [c·X(t + 1) − c·X(t)], the best policy for each discount is the same. But a
    state's value no longer grows as its cost over 1 − γ, which a network would have to fit before anything else.
    """

    centre: float
    scale: float
    knee: float
    differences: bool = False

    @classmethod
    def unchanged(cls) -> "RewardScale":
        return cls(0.0, 1.0, sys.float_info.max)

    @classmethod
    def for_model(cls, model: AnyModel, shaping: bool) -> "RewardScale":
        if isinstance(model, Market):  # Its queues limit themselves, so the reward can stay linear.
            law = model.dynamics
            pace = model.rates.sum()
            return cls(standard_bound(model).value / pace, 4 * law.item_cost or 1.0, _NO_KNEE)
        unit = float(model.costs.mean())
        if not shaping:
            return cls(0.0, 2.5 * unit, _NO_KNEE, differences=True)
        bounds = relax(model)
        return cls(bounds.lower_bound - bounds.arrival_cost, 10 * unit, 2.0)

    def __call__(self, costs: Array, closed: Array | bool) -> Array:
        excess = (costs - self.centre * closed) / self.scale
        return -excess.clip(-self.knee, self.knee) * (1 + np.log(np.maximum(abs(excess) / self.knee, 1)))
