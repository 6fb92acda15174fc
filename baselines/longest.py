"""Match the Longest."""

import numpy as np

from gym_matching.support import Array

from .maxweight import MaxWeight


class Longest(MaxWeight):
    """Maximise u·∇h(x) over feasible matchings, for h = ‖x‖² (12)."""

    name = "longest"

    def _weights(self) -> Array:
        return np.ones(len(self.model.classes))
