"""What both runners offer, and the `Tally` with which the uncached one counts a replication."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.simulation.control_variates import Moments
from gym_matching.simulation.lengths import LengthTimes
from gym_matching.support import Array

Record = TypeVar("Record")
Decide = Callable[[Array, Array | None], tuple[Array, Array]]
"""From states, and their phases in a market with a period, to their matchings and the edges of each, padded with −1."""

# These keep the two streams of random numbers that come from one seed apart.
_ARRIVAL_STREAM = 1
_POLICY_STREAM = 2


class Window(NamedTuple):
    """What each replication did in some consecutive steps. A step counts the queues that it starts from."""

    sums: Array  # Of the queues, as (replications, classes).
    floors: Array  # The least total queue.
    shrank: Array  # Whether the total queue could ever fall.
    # These two are for policies with memory, so cached decisions have none.
    totals: Array = np.empty(0)  # The `totals` of the window's `Moments`.
    memory_levels: Array = np.empty(0)  # Those of each replication's policy, at the end of the window.


class Summary(NamedTuple):
    """The totals over all the measured steps."""

    moments: Moments
    matches: Array  # By edge.
    safeguard_share: float  # The share of the decisions that were made above the limit of the policy's safeguard.
    lengths: LengthTimes  # In any unit of time.


class Runner(Protocol):
    """Moves some replications, and counts what they do."""

    block: int  # The most steps to ask for at once.

    @property
    def queues(self) -> Array:
        """Where the replications stand, as (replications, classes)."""

    def advance(self, steps: int, measured: bool) -> None: ...

    def close_window(self, measured: bool) -> Window:
        """What happened since the last call."""

    def summary(self) -> Summary: ...


class Tally(ABC, Generic[Record]):
    """One replication's queue, its current window, and its totals over the measured steps.

    Attributes:
        decisions: How many decisions were made.
        above_limit: How many of them were made with more than `most_items` present, which is the safeguard's limit.
        lengths: How long each class had each queue length.
    """

    def __init__(self, model: AnyModel, steps: Array, queue: Array, most_items: int) -> None:
        """`steps` is as in `Moments`."""
        self.queue = queue.astype(np.int64)
        self.most_items = most_items
        self.moments = Moments(1, steps, len(model.dynamics.prices))
        self.matches = np.zeros(len(model.edges), dtype=np.int64)
        self.decisions = 0
        self.above_limit = 0
        self.lengths = LengthTimes.zeros(np.ones(len(queue), np.int64))
        self._open_window()

    @abstractmethod
    def add(self, record: Record, measured: bool) -> None: ...

    def _open_window(self) -> None:
        self._sums = np.zeros(len(self.queue))
        self._floor = np.inf
        self._shrank = False
        self._earlier_totals = self.moments.totals.copy()

    def _extend_window(self, sums: Array, floor: float, shrank: bool) -> None:
        self._sums = self._sums + sums
        self._floor = min(self._floor, floor)
        self._shrank = self._shrank or shrank

    def close_window(self) -> Window:
        """What happened since the last call, as a window with one row."""
        totals = self.moments.totals - self._earlier_totals
        window = Window(self._sums[None], np.array([self._floor]), np.array([self._shrank]), totals)
        self._open_window()
        return window


def replication_generators(seed: int, replications: int) -> list[np.random.Generator]:
    """The source of each replication's events. It depends on the seed alone, so all policies and runners share it."""
    return [np.random.default_rng([seed, _ARRIVAL_STREAM, number]) for number in range(replications)]


def policy_seeds(seed: int, replications: int) -> list[int]:
    """The seed of each replication's own copy of a policy that makes random choices."""
    return list(np.random.SeedSequence([seed, _POLICY_STREAM]).generate_state(replications).tolist())
