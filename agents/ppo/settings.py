"""PPO's hyperparameters, and its setup with the form in which a file stores it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gym_matching.baselines.bid_price import BidPrice
from gym_matching.lookup import as_market
from gym_matching.model import AnyModel, Market
from gym_matching.relaxations.afterstate_value import AfterstateValue
from gym_matching.relaxations.prices import Prices, bid_unit, match_worth
from gym_matching.shaping.prices import TEMPERATURE, PricedFeatures
from gym_matching.shaping.reward_scale import RewardScale
from gym_matching.shaping.workload import FeatureMap
from gym_matching.support import warn

from ..algorithm import Arrays, Header, SavedForm, Setup
from ..networks.settings import NetworkRecipe, NetworkSetup
from ..recipe import Count, Fraction

DEFAULT_STEPS = 2_000_000
_FORMAT_WITH_PRICES = 3
_LARGEST_USEFUL_UNIT = 100  # For bids, as a multiple of what a match is worth.
_LEAST_COLUMNS_OF_A_CLASS = 3  # The table holds a zero and at least two prices for each class.


@dataclass(frozen=True, kw_only=True)
class PPORecipe(NetworkRecipe):
    """PPO's own settings.

    Attributes:
        rollout_steps: The steps of each environment between two updates.
        epochs: The passes over a rollout in one update.
        gae_lambda: λ of generalised advantage estimation.
        entropy: The weight of the entropy bonus.
    """

    rollout_steps: Count = 128
    epochs: Count = 4
    gae_lambda: Fraction = 0.9
    entropy: Fraction = 0.003

    ignored_settings = ("replay_size", "target_updates", "final_epsilon")  # One set of settings serves DQN too.


def priced_market(model: AnyModel) -> Market:
    return as_market(model, "values='prices'")


@dataclass(frozen=True, kw_only=True)
class PPOSetup(NetworkSetup[PPORecipe]):
    """With `values="prices"`, `prices` holds those of the policy bid-price, which the network learns to correct."""

    prices: Prices | None = None

    @classmethod
    def prepare(cls, common: Setup[PPORecipe]) -> Self:
        if common.recipe.values != "prices":
            return super().prepare(common)
        market = priced_market(common.model)
        if bid_unit(market) > _LARGEST_USEFUL_UNIT * match_worth(market):
            warn(
                "values='prices' measures bids in units of the largest price, which here belongs to an edge or a class "
                "that no good policy uses. Remove it from the market, or the agent will learn little."
            )
        reward = RewardScale.for_model(market, shaping=False)
        if common.recipe.shaping:
            reward = replace(reward, centre=0.0, scale=TEMPERATURE * bid_unit(market))
        prices = BidPrice(market).prices
        return cls(model=market, recipe=common.recipe, versions=common.versions, reward=reward, prices=prices)

    def saved_form(self) -> SavedForm:
        if self.prices is None:
            return super().saved_form()
        arrays = {"prices_table": self.prices.table, "prices_starts": self.prices.starts}
        return SavedForm(_FORMAT_WITH_PRICES, arrays=arrays)

    @classmethod
    def read(cls, common: Setup[PPORecipe], header: Header, arrays: Arrays) -> Self:
        if common.recipe.values != "prices":
            return super().read(common, header, arrays)
        return cls(**vars(common), prices=_read_prices(common.model, arrays))

    def features(self) -> FeatureMap:
        if self.prices is None:
            return super().features()
        return PricedFeatures(priced_market(self.model), self.prices)

    def environment_values(self) -> str | AfterstateValue | Prices:
        return super().environment_values() if self.prices is None else self.prices


def _read_prices(model: AnyModel, arrays: Arrays) -> Prices:
    """The table has a row for each part of the period, and `starts` gives the first column of each class."""
    table = arrays.pop("prices_table")
    starts = arrays.pop("prices_starts")
    if table.ndim != 2 or len(table) == 0 or starts.shape != (len(model.classes) + 1,):
        raise ValueError("its prices have the wrong shape for its market")
    if starts[0] != 0 or starts[-1] != table.shape[1] or (np.diff(starts) < _LEAST_COLUMNS_OF_A_CLASS).any():
        raise ValueError("its prices do not cover the classes of its market")
    if not np.isfinite(table).all():
        raise ValueError("its prices are not finite")
    return Prices(table, starts)
