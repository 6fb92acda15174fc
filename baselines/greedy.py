"""The greedy policy of a market, which never waits for a better match."""

import numpy as np

from gym_matching.lookup import ModelLike, as_market

from .priority import Priority


class Greedy(Priority):
    """Match the feasible edge with the highest reward. A tie goes to the earlier edge.

    Args:
        model: A `Market`, a scenario's name, a market file or an environment.

    Raises:
        ModelError: If `model` is not a market.

    Example:
        >>> import gym_matching as gm
        >>> round(gm.exact_cost("Pool", gm.baselines.Greedy("Pool")).cost, 2)
        -9.79
    """

    name = "greedy"

    def __init__(self, model: ModelLike) -> None:
        market = as_market(model, self.name)
        super().__init__(market, np.argsort(-market.rewards, kind="stable").tolist())
