"""The reward that learners see. Saved agents hold a `RewardScale`, and rely on its formula."""

import sys
from dataclasses import dataclass
from functools import singledispatch

import numpy as np

from gym_matching.model import AnyModel, Market, Model
from gym_matching.relaxations.bound import standard_bound
from gym_matching.relaxations.relaxation import relax
from gym_matching.relaxations.wanted_edges import without_unused_prices
from gym_matching.support import Array

_NO_KNEE = 1e6  # No cost reaches this, so the reward stays linear.
_SHAPED_KNEE = 2.0  # The knee of a model's shaped reward.
# The scales that bring a step's cost to about unit size.
_SHAPED_SCALE = 10  # For a model's shaped cost, in mean costs of a class.
_DIFFERENCE_SCALE = 2.5  # For the change in a model's cost, in mean costs of a class.
_MARKET_SCALE = 4  # For a market, in units of `item_cost`.


@dataclass(frozen=True)
class RewardScale:
    """Centres a step's cost and brings it to unit size.

    Beyond `knee` it grows only logarithmically, so that the huge costs at long queues do not swamp the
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
        """The reward is minus the cost."""
        return cls(0.0, 1.0, sys.float_info.max)

    @classmethod
    def for_model(cls, model: AnyModel, shaping: bool) -> "RewardScale":
        """The scale that training uses, for the shaped cost or the plain one."""
        return _default_scale(model, shaping)

    def __call__(self, costs: Array, closed: Array | bool) -> Array:
        """The rewards for these costs. Only a step that has `closed` its slot is centred."""
        excess = (costs - self.centre * closed) / self.scale
        beyond_knee = np.maximum(abs(excess) / self.knee, 1)
        return -excess.clip(-self.knee, self.knee) * (1 + np.log(beyond_knee))


@singledispatch
def _default_scale(model: AnyModel, shaping: bool) -> RewardScale:
    raise TypeError(f"Expected a Model or a Market, not {model!r}.")


@_default_scale.register
def _model_scale(model: Model, shaping: bool) -> RewardScale:
    """The shaped cost is centred on the lower bound for the mean of c·Q."""
    mean_cost = float(model.costs.mean())
    if not shaping:
        return RewardScale(0.0, _DIFFERENCE_SCALE * mean_cost, _NO_KNEE, differences=True)
    relaxation = relax(model)
    return RewardScale(relaxation.lower_bound - relaxation.arrival_cost, _SHAPED_SCALE * mean_cost, _SHAPED_KNEE)


@_default_scale.register
def _market_scale(market: Market, shaping: bool) -> RewardScale:
    """The cost is centred on the fluid bound per arrival. Abandonment limits the queues, so the reward stays linear."""
    item_cost = without_unused_prices(market).dynamics.item_cost
    scale = _MARKET_SCALE * item_cost if item_cost else 1.0
    return RewardScale(standard_bound(market).value / market.rates.sum(), scale, _NO_KNEE)
