"""What a learner can take from the relaxation: features of the state, and a shaped cost.

Saved agents name their demand sets and rely on these formulas. A change needs a new agent format.
"""

from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np

from gym_matching.model import AnyModel, Model
from gym_matching.relaxations.workload import Workload, tight_workloads
from gym_matching.support import Array

VALUES = "paper", "joint"
"""The value functions that features and shaping can come from."""
_HARMONICS = np.array([1, 2, 3, 7, 14])  # The last two are a week's days, and their two rush hours.


class _OnTightSets:
    """`sets` lists demand sets by position. By default they are the model's tight sets."""

    def __init__(self, model: AnyModel, sets: Iterable[Sequence[int]] | None = None) -> None:
        self.model = model
        self.workloads = (
            tight_workloads(model) if sets is None else [Workload(cast(Model, model), each) for each in sets]
        )
        self.sets = [list(workload.demand) for workload in self.workloads]
        self._xi = np.array([each.xi for each in self.workloads], float).reshape(-1, len(model.classes)).T


class FeatureMap(_OnTightSets):
    """Observations as well-scaled float32 inputs for a network.

    For each entry x: log(1 + x)/2, min(x, 4)/4 and min(x, 1). Then for each tight set, with workload w:
    w/τ* clipped to ±3, and tanh((w + τ*)/2). A phase φ gives the sine and the cosine of 2πkφ, for some whole k.
    """

    @property
    def signed_limits(self) -> list[float]:
        """The last features lie within ± these. The others are never negative, and rise with their count."""
        return [3.0] * len(self.sets) + [1.0] * len(self.sets) + [1.0] * 2 * len(_HARMONICS) * bool(self.model.period)

    def __call__(self, observations: Array) -> Array:
        x = np.asarray(observations, dtype=np.float64)
        angles = x[..., :0]
        if self.model.period:
            angles = 2 * np.pi * x[..., -1:] * _HARMONICS
            x = x[..., :-1]
        w = x[..., : len(self._xi)] @ self._xi
        tau = np.array([workload.tau_star for workload in self.workloads])
        parts = (
            np.log1p(x) / 2,
            np.minimum(x, 4) / 4,
            np.minimum(x, 1),
            (w / tau).clip(-3, 3),
            np.tanh((w + tau) / 2),
            np.sin(angles),
            np.cos(angles),
        )
        return np.concatenate(parts, axis=-1, dtype=np.float32)


def observations_behind(model: AnyModel, features: Array, counts: int) -> Array:
    """The bare observations that would give these rows of features, if any do. They begin with this many counts."""
    found = np.nan_to_num(np.expm1(2 * features[:, :counts].clip(max=10))).round().clip(min=0)
    if not model.period:
        return np.asarray(found)
    sines, cosines = (features.take(3 * counts + place, axis=1, mode="clip") for place in (0, len(_HARMONICS)))
    return np.column_stack([found, np.nan_to_num(np.arctan2(sines, cosines)) / (2 * np.pi) % 1])


class ShapedCost(_OnTightSets):
    """c·Q + Σ [E ĥ(next W) − ĥ(W)] over the tight sets, with ĥ held flat below −τ*.

    The bracket has mean zero in steady state, so the long-run mean is that of c·Q. It charges a
    cross-match at once for what it will cost thousands of slots later.
    """

    def __call__(self, before: Array, after: Array, closed: Array | bool = True, phase: Array | None = None) -> Array:
        """The cost of matching from `before` down to `after`.

        In edge mode, a step that has not `closed` the slot pays only its change in ĥ. The steps of a
        slot then add up to the cost of the same decision in flat mode.
        """
        cost = (after @ self.model.costs) * closed
        for workload, start, end in zip(self.workloads, (before @ self._xi).T, (after @ self._xi).T, strict=True):
            later = workload.expected_value(end)
            if not np.all(closed):
                later = np.where(closed, later, workload.value(end))
            cost = cost + later - workload.value(start)
        return cost
