"""The interface to the parts of the simulator that depend on the kind of model. Everything else is written once.

A *record* is what one replication did in some steps, in the terms of its kind. Only that kind's `Tally` reads it.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np

from gym_matching.envs.systems import Trace
from gym_matching.model import AnyModel
from gym_matching.policy.compiled import Rule
from gym_matching.simulation.markets.backend import MarketBackend
from gym_matching.simulation.runners.base import Decide, Record, Tally
from gym_matching.simulation.slots.backend import ModelBackend
from gym_matching.support import Array

ReadRecord = TypeVar("ReadRecord", covariant=True)


class Basis(Protocol):
    """The functions f from which the control variates are built."""

    size: int
    steps: Array  # The largest second difference of each function over one step.
    matrix: Array  # From a state to the coordinates that `values` takes.

    def values(self, coordinates: Array, /) -> Array: ...


class CachedWalk(Protocol):
    """One block of steps of some replications, on cached decisions."""

    def move(self, following: Array, queues: Array, positions: Array, times: Array, visits: Array) -> None:
        """Move each replication until it has made its steps, or meets a queue whose decisions are not cached.

        `following` and `queues` are those of the `TransitionTable`. The other three have a row for each replication,
        and are updated: the number of its queue, the steps that it has made, and its visits to each queue.
        """


class Simulator(Protocol[Record]):
    """Replications that start from given queues, on the arrivals of given generators."""

    def follow(self, rule: Rule, steps: int) -> Record:
        """Run the only replication in the rule's own compiled loop."""

    def ask(self, decide: Decide, steps: int) -> list[Record]:
        """Move all the replications in step, with one call of `decide` for each step."""


class TraceReader(Protocol[ReadRecord]):
    """Makes the records of one replication from an environment's tape, on which it notes all that happens."""

    queue: Array  # What it starts from.

    @property
    def ready(self) -> int:
        """The steps that have been read, and not yet taken."""

    def read(self, trace: Trace) -> None: ...

    def take(self, steps: int) -> ReadRecord: ...


class SimulatorBackend(Protocol[Record]):
    """Makes the parts for one model."""

    @property
    def basis(self) -> Basis: ...

    @property
    def arrivals_per_step(self) -> Array:
        """The mean number of items of each class that arrive in one step."""

    def unseen_cost(self, matches: Array, steps: int) -> float:
        """About what an event would cost that did not occur in these steps, which made these matches on each edge."""

    def cached_walk(self, generators: list[np.random.Generator], steps: int) -> CachedWalk: ...

    def simulator(self, queues: Array, generators: list[np.random.Generator]) -> Simulator[Record]: ...

    def reader(self, state: Array, row: int) -> TraceReader[Record]:
        """For a row of an environment that has been reset, and shows `state`."""

    def tally(self, queue: Array, most_items: int) -> Tally[Record]: ...


_BACKENDS: dict[str, Callable[..., SimulatorBackend]] = {"model": ModelBackend, "market": MarketBackend}


def backend_of(model: AnyModel) -> SimulatorBackend[Any]:
    """The backend for this kind of model. Its records are of one type, which callers pass on and never read."""
    return _BACKENDS[model.kind](model)
