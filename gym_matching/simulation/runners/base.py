"""What every way of running chains offers."""

from typing import NamedTuple, Protocol

import numpy as np

from gym_matching.simulation.correction import Moments
from gym_matching.support import Array


class Window(NamedTuple):
    """What each chain did in a stretch of steps. A step counts the queues that it starts from."""

    sums: Array  # Of the queues, as (chains, classes).
    floors: Array  # The least total queue.
    shrank: Array  # Whether the total queue could ever fall.


class Summary(NamedTuple):
    """Of the measured steps."""

    moments: Moments
    matches: Array  # By edge.
    crowded: float  # The share of the decisions that were made above the limit of the policy's safeguard.


class Runner(Protocol):
    block: int  # The most steps to ask for at once.

    @property
    def queues(self) -> Array:
        """Where the chains stand, as (chains, classes)."""

    def advance(self, steps: int, measured: bool) -> None: ...

    def close_window(self, measured: bool) -> Window:
        """What happened since the last call."""

    def summary(self) -> Summary: ...


def chain_generators(seed: int, chains: int) -> list[np.random.Generator]:
    """The source of each chain's events. It depends on the seed alone, so all policies and runners share it."""
    return [np.random.default_rng([seed, 1, chain]) for chain in range(chains)]
