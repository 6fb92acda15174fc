"""A policy for `MaskablePPO` that starts as bid-price, and learns a correction to each class's bid.

A network with one output for each of hundreds of edges would first have to learn what the prices already know.

sb3-contrib has no public way to replace a policy's last layer, so this overrides `_build` and `_build_mlp_extractor`.
A test checks that the installed release still calls them.
"""

from typing import Any

import numpy as np
import torch
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.torch_layers import MlpExtractor
from stable_baselines3.common.type_aliases import Schedule

from gym_matching.model import Market
from gym_matching.relaxations.prices import bid_positions, bid_unit, bids_per_class
from gym_matching.shaping.prices import TEMPERATURE


class _ExtractorWithBids(MlpExtractor):
    """Passes the features, which end with the bids, to the actor's last layer along with the hidden units."""

    def forward_actor(self, features: torch.Tensor) -> torch.Tensor:
        return torch.cat([self.policy_net(features), features], dim=1)


class _GainLogits(torch.nn.Module):
    """Each action's gain by the corrected bids, divided by the temperature."""

    def __init__(self, market: Market, width: int) -> None:
        super().__init__()
        bid_count = bids_per_class(market) * len(market.classes)
        self.corrections = torch.nn.Linear(width, bid_count)
        torch.nn.init.zeros_(self.corrections.weight)
        torch.nn.init.zeros_(self.corrections.bias)
        # Which bids each action collects. Action 0 waits, and the extra row takes the padding of the smaller edges.
        collected = np.zeros((bid_count + 1, len(market.edges) + 1))
        edge_actions = np.arange(len(market.edges))[:, None] + 1
        collected[bid_positions(market), edge_actions] = 1
        self._collected = torch.tensor(collected[:-1], dtype=torch.float32)
        self._rewards = torch.tensor(np.r_[0, market.rewards] / bid_unit(market), dtype=torch.float32)

    def forward(self, signal: torch.Tensor) -> torch.Tensor:
        hidden = signal[:, : self.corrections.in_features]
        bids = signal[:, -self.corrections.out_features :]
        corrected = bids + TEMPERATURE * self.corrections(hidden)
        logits: torch.Tensor = (self._rewards + corrected @ self._collected) / TEMPERATURE
        return logits


class PricedPolicy(MaskableActorCriticPolicy):
    """Takes the arguments of its base class, and the market."""

    def __init__(self, *args: Any, market: Market, **kwargs: Any) -> None:
        self._market = market
        super().__init__(*args, **kwargs)

    def _build_mlp_extractor(self) -> None:
        self.mlp_extractor = _ExtractorWithBids(self.features_dim, self.net_arch, self.activation_fn, self.device)

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        self.action_net = _GainLogits(self._market, self.mlp_extractor.latent_dim_pi)
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), **self.optimizer_kwargs)
