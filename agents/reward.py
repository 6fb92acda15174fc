"""The reward that the learners see."""

from dataclasses import dataclass

import numpy as np

from gym_matching.model import Model
from gym_matching.support import Array
from gym_matching.workload.relaxation import relax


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
    def for_model(cls, model: Model, shaping: bool) -> "RewardScale":
        bounds, scale = relax(model), 10 * float(model.costs.mean())
        if shaping:
            return cls(bounds.lower_bound - bounds.arrival_cost, scale, 2.0)
        return cls(bounds.lower_bound, scale, 2.0 + 4 * bounds.lower_bound / scale)

    def __call__(self, costs: Array, closed: Array) -> Array:
        excess = (costs - self.centre * closed) / self.scale
        return -excess.clip(-self.knee, self.knee) * (1 + np.log(np.maximum(abs(excess) / self.knee, 1)))
