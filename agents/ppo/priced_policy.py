"""A policy for `MaskablePPO` that starts as bid-price, and learns a correction to each class's bid.

A network with one output for each of hundreds of edges would first have to learn what the prices already know.
"""

from typing import Any

import numpy as np
import torch
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.torch_layers import MlpExtractor

from gym_matching.model import Market
from gym_matching.relaxations.prices import bid_places, depth_of, match_worth
from gym_matching.shaping.prices import TEMPERATURE


class _KeepingBids(MlpExtractor):
    """The actor's last layer gets the features too, which end with the bids."""

    def forward_actor(self, features: torch.Tensor) -> torch.Tensor:
        return torch.cat([self.policy_net(features), features], dim=1)


class _Gains(torch.nn.Module):
    """The logits: each action's gain by the corrected bids, over the temperature."""

    def __init__(self, market: Market, width: int) -> None:
        super().__init__()
        bids = depth_of(market) * len(market.classes)
        self.corrections = torch.nn.Linear(width, bids)
        torch.nn.init.zeros_(self.corrections.weight)
        torch.nn.init.zeros_(self.corrections.bias)
        taken = np.zeros((bids + 1, len(market.edges) + 1))
        taken[bid_places(market), np.arange(len(market.edges))[:, None] + 1] = 1
        self._taken = torch.tensor(taken[:-1], dtype=torch.float32)
        self._rewards = torch.tensor(np.r_[0, market.rewards] / match_worth(market), dtype=torch.float32)

    def forward(self, signal: torch.Tensor) -> torch.Tensor:
        hidden = signal[:, : self.corrections.in_features]
        bids = signal[:, -self.corrections.out_features :]
        corrected = bids + TEMPERATURE * self.corrections(hidden)
        logits: torch.Tensor = (self._rewards + corrected @ self._taken) / TEMPERATURE
        return logits


class PricedPolicy(MaskableActorCriticPolicy):
    def __init__(self, *args: Any, market: Market, **kwargs: Any) -> None:
        self._market = market
        super().__init__(*args, **kwargs)

    def _build_mlp_extractor(self) -> None:
        self.mlp_extractor = _KeepingBids(self.features_dim, self.net_arch, self.activation_fn, self.device)

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        self.action_net = _Gains(self._market, self.mlp_extractor.latent_dim_pi)
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), **self.optimizer_kwargs)
