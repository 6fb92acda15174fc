"""The highest reward, in a market."""

import numpy as np

from gym_matching.lookup import ModelLike, as_market

from .priority import Priority


class Greedy(Priority):
    """Take the edge of highest reward that fits, and the earliest on a tie."""

    name = "greedy"

    def __init__(self, model: ModelLike) -> None:
        market = as_market(model, self.name)
        super().__init__(market, np.argsort(-market.rewards, kind="stable").tolist())
