"""What every way of running chains offers, and what it needs of each kind of model.

A *record* is what one chain did in some steps, in the terms of its kind. Only that kind's `Tally` reads it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from gym_matching.envs.cores import Tape
from gym_matching.model import AnyModel
from gym_matching.policy.compiled import Rule
from gym_matching.simulation.control_variates import Moments
from gym_matching.support import Array

Record = TypeVar("Record")
Decide = Callable[[Array, Array | None], Array]
"""From states, and their phases in a market with a period, to the edges to match in each, padded with −1."""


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
    lengths: Array  # In proportion to how long each class had each queue length, as (classes, lengths).


def added(one: Array, other: Array) -> Array:
    """Two tables by class and queue length."""
    width = max(one.shape[1], other.shape[1])
    return np.asarray(sum(np.pad(each, ((0, 0), (0, width - each.shape[1]))) for each in (one, other)))


def by_length(queues: Array, weights: Array) -> Array:
    """Such a table, from rows of queues."""
    width = int(queues.max(initial=0)) + 1
    cells = queues.astype(np.int64) + width * np.arange(queues.shape[1])
    return np.bincount(cells.ravel(), np.repeat(weights, queues.shape[1]), width * queues.shape[1]).reshape(-1, width)


class Runner(Protocol):
    block: int  # The most steps to ask for at once.

    @property
    def queues(self) -> Array:
        """Where the chains stand, as (chains, classes)."""

    def advance(self, steps: int, measured: bool) -> None: ...

    def close_window(self, measured: bool) -> Window:
        """What happened since the last call."""

    def summary(self) -> Summary: ...


class Basis(Protocol):
    """The functions f of the correction."""

    size: int
    steps: Array  # How far one step can bend each.
    matrix: Array  # From a state to the coordinates that `values` takes.

    def values(self, coordinates: Array, /) -> Array: ...


class Mover(Protocol):
    def move(self, following: Array, queues: Array, positions: Array, times: Array, visits: Array) -> None:
        """Move some chains over remembered decisions, until each has made its steps or meets a new queue."""


class Chains(Protocol[Record]):
    """Chains that start from given queues, on the arrivals of given generators."""

    def follow(self, rule: Rule, steps: int) -> Record:
        """Run the only chain in the rule's own compiled loop."""

    def ask(self, decide: Decide, steps: int) -> list[Record]:
        """Move all in step."""


class TapeReader(Protocol[Record]):  # type: ignore[misc]  # Its kin are invariant, and so is this.
    """One chain, from the tape of an environment."""

    queue: Array  # What it starts from.

    @property
    def ready(self) -> int:
        """The steps that have been read, and not yet taken."""

    def read(self, tape: Tape) -> None: ...

    def take(self, steps: int) -> Record: ...


class Tally(ABC, Generic[Record]):
    """One chain's queue, its current window, and its totals over the measured steps.

    Attributes:
        decisions, crowded: How many were made, and how many of them with more than `most_items` present.
    """

    def __init__(self, model: AnyModel, steps: Array, queue: Array, most_items: int) -> None:
        """`steps` is as in `Moments`."""
        self.queue = queue.astype(np.int64)
        self.most_items = most_items
        self.moments = Moments(1, steps, len(model.dynamics.prices))
        self.matches = np.zeros(len(model.edges), dtype=np.int64)
        self.decisions = self.crowded = 0
        self.lengths = np.zeros((len(queue), 1))
        self._open_window()

    @abstractmethod
    def add(self, record: Record, measured: bool) -> None: ...

    def _open_window(self) -> None:
        self._sums = np.zeros(len(self.queue))
        self._floor = np.inf
        self._shrank = False

    def _extend_window(self, sums: Array, floor: float, shrank: bool) -> None:
        self._sums = self._sums + sums
        self._floor = min(self._floor, floor)
        self._shrank = self._shrank or shrank

    def close_window(self) -> Window:
        """With one row."""
        window = Window(self._sums[None], np.array([self._floor]), np.array([self._shrank]))
        self._open_window()
        return window


class SimulatorBackend(Protocol[Record]):
    """The parts of the simulator that depend on the kind of model. Everything else is written once."""

    @property
    def basis(self) -> Basis: ...

    def mover(self, generators: list[np.random.Generator], steps: int) -> Mover: ...

    def chains(self, queues: Array, generators: list[np.random.Generator]) -> Chains[Record]: ...

    def reader(self, state: Array, row: int) -> TapeReader[Record]:
        """For a row of an environment that has been reset, and shows `state`."""

    def tally(self, queue: Array, most_items: int) -> Tally[Record]: ...


def replication_generators(seed: int, chains: int) -> list[np.random.Generator]:
    """The source of each chain's events. It depends on the seed alone, so all policies and runners share it."""
    return [np.random.default_rng([seed, 1, chain]) for chain in range(chains)]
