"""A model's costs, each charged at the time that it occurs.

`Dynamics` charges a loss when the item arrives, and lets a match earn it back. The long-run cost is the same, but it is
then a small difference of large terms if one loss is very large. The exact methods use the form here instead.
"""

from functools import singledispatch
from typing import NamedTuple

import numpy as np

from gym_matching.model import AnyModel, Market, Model
from gym_matching.relaxations.wanted_edges import abandonment_costs
from gym_matching.relaxations.workload import drain_rate
from gym_matching.support import Array

# A cost below this share of the least price is as good as 0, and need not be known to many digits.
_NEGLIGIBLE_COST = 1e-6


class DirectCosts(NamedTuple):
    """What items and matches cost."""

    fixed_rate: float  # The cost per unit of time that no decision changes.
    waiting: Array  # By class: the cost of one waiting item per unit of time, with its risk of abandoning.
    immediate_losses: Array  # By class: the loss of an item that cannot wait, if it is not matched on arrival.
    rewards: Array  # By edge.
    item_costs: Array  # By class: about the most that one item can cost until it is gone.

    def least_price(self, step_time: float) -> float:
        """The least that an item or a match costs or earns in a step of this length, other than 0."""
        prices = np.r_[self.waiting * step_time, self.immediate_losses, abs(self.rewards)]
        return float(prices[prices > 0].min(initial=prices.max()))

    def step_size(self, scale: float, step_time: float) -> float:
        """The cost of a step against which errors are measured. `scale` is the size of the cost per unit of time."""
        return max(scale * step_time, _NEGLIGIBLE_COST * self.least_price(step_time))

    def of_decisions(self, left: Array, edges: Array) -> Array:
        """The cost of decisions that leave these items, and match these edges. Rows of edges are padded with −1."""
        return np.asarray(left @ self.immediate_losses - np.r_[self.rewards, 0][edges].sum(axis=1))


@singledispatch
def direct_costs(model: AnyModel) -> DirectCosts:
    """The costs of this model."""
    raise TypeError(f"Expected a Model or a Market, not {model!r}.")


@direct_costs.register
def _model_costs(model: Model) -> DirectCosts:
    return DirectCosts(
        fixed_rate=float(model.costs @ model.rates),
        waiting=model.costs,
        immediate_losses=np.zeros(len(model.classes)),
        rewards=np.zeros(len(model.edges)),
        item_costs=model.costs / drain_rate(model),
    )


@direct_costs.register
def _market_costs(market: Market) -> DirectCosts:
    never_abandons = np.isinf(market.patience) & (market.rates > 0)
    return DirectCosts(
        fixed_rate=0.0,
        waiting=market.costs + market.losses * market.dynamics.leaving,
        immediate_losses=np.where(market.patience == 0, market.losses, 0),
        rewards=market.rewards,
        item_costs=np.where(never_abandons, market.costs / market.margin, abandonment_costs(market)),
    )
