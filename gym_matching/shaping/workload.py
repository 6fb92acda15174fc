"""What a learner can take from the relaxation: features of the state, and a shaped cost.

Saved agents name their demand sets and rely on these formulas. A change needs a new agent format.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.relaxations.workload import tight_workloads, workloads_of
from gym_matching.support import Array

VALUES = "paper", "joint"
"""The value functions that features and shaping can come from."""
_HARMONICS = np.array([1, 2, 3, 7, 14])  # The last two are a week's days, and their two rush hours.
_SHORT_QUEUE = 4  # One feature is linear in a count up to this length.
_WORKLOAD_LIMIT = 3.0  # One feature is linear in a workload up to this many thresholds.
_FEATURES_PER_COUNT = 3
_LARGEST_LOG_FEATURE = 10  # No real count gives a larger first feature, and inverting a much larger one overflows.


class _OnTightSets:
    """`sets` lists demand sets by position. By default they are the model's tight sets."""

    def __init__(self, model: AnyModel, sets: Iterable[Sequence[int]] | None = None) -> None:
        self.model = model
        self.workloads = tight_workloads(model) if sets is None else workloads_of(model, sets)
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
        limits = [_WORKLOAD_LIMIT] * len(self.sets) + [1.0] * len(self.sets)
        if self.model.period:
            limits += [1.0] * (2 * len(_HARMONICS))
        return limits

    def __call__(self, observations: Array) -> Array:
        counts = np.asarray(observations, dtype=np.float64)
        phase_features = []
        if self.model.period:
            angles = 2 * np.pi * counts[..., -1:] * _HARMONICS
            phase_features = [np.sin(angles), np.cos(angles)]
            counts = counts[..., :-1]
        workloads = counts[..., : len(self.model.classes)] @ self._xi
        thresholds = np.array([workload.tau_star for workload in self.workloads])
        features = [
            np.log1p(counts) / 2,
            np.minimum(counts, _SHORT_QUEUE) / _SHORT_QUEUE,
            np.minimum(counts, 1),
            (workloads / thresholds).clip(-_WORKLOAD_LIMIT, _WORKLOAD_LIMIT),
            np.tanh((workloads + thresholds) / 2),
            *phase_features,
        ]
        return np.concatenate(features, axis=-1, dtype=np.float32)


def observations_behind(model: AnyModel, features: Array, counts: int) -> Array:
    """Invert `FeatureMap`: the observations, of `counts` counts each, that give these rows of features if any do."""
    logarithms = 2 * features[:, :counts].clip(max=_LARGEST_LOG_FEATURE)
    found = np.nan_to_num(np.expm1(logarithms)).round().clip(min=0)
    if not model.period:
        return np.asarray(found)
    # Only a market has a period. It has no workloads, so the features of the phase follow those of the counts.
    first_sine = _FEATURES_PER_COUNT * counts
    sines = features.take(first_sine, axis=1, mode="clip")
    cosines = features.take(first_sine + len(_HARMONICS), axis=1, mode="clip")
    phases = np.nan_to_num(np.arctan2(sines, cosines)) / (2 * np.pi) % 1
    return np.column_stack([found, phases])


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
        starts = (before @ self._xi).T
        ends = (after @ self._xi).T
        for workload, start, end in zip(self.workloads, starts, ends, strict=True):
            later = workload.expected_value(end)
            if not np.all(closed):
                later = np.where(closed, later, workload.value(end))
            cost = cost + later - workload.value(start)
        return cost
