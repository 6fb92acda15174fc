"""The reward that the learners see."""

from dataclasses import dataclass

import numpy as np

from gym_matching.model import AnyModel, Market
from gym_matching.support import Array
from gym_matching.workload.bound import standard_bound
from gym_matching.workload.relaxation import relax

_NO_KNEE = 1e6


@dataclass(frozen=True)
class RewardScale:
    """Centres a slot's cost and brings it to unit size.

    Beyond `knee` it grows only logarithmically, so that the huge costs of overload do not drown the
    small differences that matter in steady state.
    """

    centre: float
    scale: float
    knee: float

    @classmethod
    def for_model(cls, model: AnyModel, shaping: bool) -> "RewardScale":
        if isinstance(model, Market):  # Its queues limit themselves, so the reward can stay linear.
            law, pace = model.dynamics, model.rates.sum()
            return cls(standard_bound(model).value / pace, 4 * law.item_cost or 1.0, _NO_KNEE)
        bounds, scale = relax(model), 10 * float(model.costs.mean())
        if shaping:
            return cls(bounds.lower_bound - bounds.arrival_cost, scale, 2.0)
        return cls(bounds.lower_bound, scale, 2.0 + 4 * bounds.lower_bound / scale)

    def __call__(self, costs: Array, closed: Array) -> Array:
        excess = (costs - self.centre * closed) / self.scale
        return -excess.clip(-self.knee, self.knee) * (1 + np.log(np.maximum(abs(excess) / self.knee, 1)))
