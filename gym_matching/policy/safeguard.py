"""Handing over to a stable baseline when the queues are far outside their usual range."""

import math
from dataclasses import dataclass

import numpy as np

from gym_matching.model import AnyModel, Market
from gym_matching.relaxations.workload import typical_queue
from gym_matching.support import Array

RELIANCE_SHARE = 1e-3
"""A sound agent hands over in fewer than one step in a million. From this share on, the cost is not the agent's own."""
RANGE_FACTOR = 16
"""A good policy's queues pass this many times their usual size in about e⁻¹⁶ of slots. It must be that rare, because
one needless cross-match by the baseline at such a workload costs as much as thousands of slots."""


def default_safeguard_limit(model: AnyModel) -> int:
    """The number of pairs above which a baseline decides, by default."""
    limit = math.ceil(RANGE_FACTOR * typical_queue(model)) + max(20, len(model.classes))
    return limit // 2 + 10 if isinstance(model, Market) else limit


@dataclass(frozen=True)
class SafeguardRule:
    """The policy named `baseline` decides whenever more than `limit` pairs are present."""

    baseline: str
    limit: int

    @property
    def most_items(self) -> int:
        return 2 * self.limit

    def applies(self, states: Array) -> Array:
        return np.asarray(states.sum(axis=-1) > self.most_items)

    def share(self, model: AnyModel, queues: Array, weights: Array) -> float:
        """The share of the decisions that it takes, if `weights` says how many events start from each of `queues`."""
        dynamics = model.dynamics
        decisions = weights * (dynamics.chances(queues) @ dynamics.decides)
        new_items = dynamics.apply(np.zeros_like(queues[:1]), np.array([0])).sum()
        return float(decisions @ (queues.sum(axis=1) + new_items > self.most_items) / decisions.sum())

    def note(self, share: float) -> str:
        """What a score should say, when the baseline decided this share of its steps."""
        if share >= RELIANCE_SHARE:
            return f"leans on its safeguard: {self.baseline} took over {share:.1%} of steps, so the cost is not its own"
        percent = np.format_float_positional(100 * share, precision=1, fractional=False, trim="-")
        return f"its safeguard took over {percent}% of steps"
