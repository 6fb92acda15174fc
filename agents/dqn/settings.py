"""DQN's hyperparameters and setup."""

from dataclasses import dataclass
from typing import Annotated

from ..networks.settings import NetworkRecipe, NetworkSetup
from ..recipe import Count, Fraction, at_least

DEFAULT_STEPS = 1_000_000


@dataclass(frozen=True, kw_only=True)
class DQNRecipe(NetworkRecipe):
    """DQN's own settings. It makes one update for each step of all the environments.

    Attributes:
        batch_size: The transitions in one update.
        replay_size: The transitions that the replay buffer holds.
        target_updates: The updates between two copies into the target network.
        final_epsilon: The probability of a random action, once exploration has fallen to its floor.
    """

    batch_size: Annotated[int, at_least(2)] = 512
    replay_size: Count = 200_000
    target_updates: Count = 100
    final_epsilon: Fraction = 0.02

    ignored_settings = ("rollout_steps", "epochs", "gae_lambda", "entropy")  # One set of settings serves PPO too.


class DQNSetup(NetworkSetup[DQNRecipe]):
    """DQN needs nothing beyond the setup of any network."""
