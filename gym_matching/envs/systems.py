"""The interface between an environment and its queueing system.

An environment keeps Gymnasium's conventions and checks its arguments. Its system holds the queues and moves them.
`slots/` implements the two protocols for a `Model`, and `markets/` for a `Market`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from gym_matching.support import Array

Info = dict[str, Any]
"""Gymnasium's `info`."""
Matches = list[tuple[int, ...]]
"""The classes of each match."""
Trace = list[Any]
"""A trace of what happened underneath any wrappers. For a `Model` each entry is a `TracedStep`, and for a `Market` it
is an array of the engine's `EVENT`."""


class TracedStep(NamedTuple):
    """One step of a `Model`. Each field has one entry for each copy."""

    queues: Sequence[list[int]] | Array  # Q, which the action left.
    states: Sequence[list[int]] | Array  # X, after any arrival.
    closed: Sequence[bool] | Array  # Whether the step closed its slot.


class Decision(NamedTuple):
    """The last action: the state in which it was chosen, the queues that it left, and whether it closed its slot."""

    before: Array
    queue: Array
    closed: Array | bool
    phase: Array | None = None  # When it was chosen, in a market with a period.


class QueueSystem(Protocol):
    """The queues of a single environment. Its actions are in range, and are feasible unless they are to be clipped."""

    state: list[int]  # Empty until the first reset.
    matched: Matches  # Those of the latest slot, for rendering.
    log_ended: bool

    @property
    def mask(self) -> Array: ...

    @property
    def trace(self) -> Trace | None: ...

    @trace.setter
    def trace(self, trace: Trace | None) -> None: ...

    @property
    def last_decision(self) -> Decision: ...

    def is_feasible(self, number: int) -> int:
        """One entry of the mask."""

    def restart(self, rng: np.random.Generator, start: list[int] | None, phases: Array | None) -> None:
        """Start from this state, or from empty queues and one arrival. Only a market with a period gets a phase."""

    def step(self, number: int, rng: np.random.Generator, invalid: bool) -> tuple[Array, float, bool, bool, Info]:
        """What Gymnasium's `step` returns."""

    def report(self) -> tuple[Array, Info]:
        """What Gymnasium's `reset` returns, for the state as it is."""


VectorStep = tuple[Array, Array, Array, Array, Info]
"""What a vector environment's `step` returns."""


class VectorQueueSystem(Protocol):
    """The queues of a vector environment. A step restarts the copies that have `ended`, and ignores their actions."""

    any_ended: bool  # Whether the episode of any copy has ended.

    @property
    def trace(self) -> Trace | None: ...

    @trace.setter
    def trace(self, trace: Trace | None) -> None: ...

    @property
    def state(self) -> Array: ...

    @property
    def last_decision(self) -> Decision:
        """The last action of each copy. A restart does not change it."""

    @property
    def ended(self) -> Array:
        """Whether the last step ended each copy's episode."""

    @property
    def log_ended(self) -> bool:
        """Whether the log of any copy has ended."""

    @property
    def acted(self) -> Array:
        """Whether each copy's last step applied an action, and was not an automatic reset."""

    @property
    def episode_steps(self) -> Array: ...

    def reseed(self, generators: Mapping[int, np.random.Generator]) -> None:
        """Give these copies new generators. The first call must give one to every copy.

        When every copy gets one, the system takes them for its own, and need not keep their states up to date.
        """

    def share_generators(self) -> list[np.random.Generator]:
        """The generator of each copy. From now on each is drawn from just as a single environment's is, more slowly."""

    def begin_episodes(self, chosen: Array) -> None:
        """Count the steps of these copies from 0 again."""

    def restart(self, chosen: Array, start: Array | None, phases: Array | None) -> None:
        """Start the chosen copies from their rows of `start`, or from empty queues and one arrival."""

    def step(self, numbers: Array, clip: bool, limit: int) -> tuple[VectorStep, int]:
        """Take these actions, and truncate episodes at `limit` steps. Also returns how many actions were masked."""

    def observe(self) -> tuple[Array, Array]:
        """The observations and their masks."""

    def report(self) -> tuple[Array, Info]:
        """What Gymnasium's `reset` returns, for the states as they are, without the `_key` entries."""


def vector_info(present: Array, **entries: Array) -> dict[str, Array]:
    """Entries for a vector environment's `info`, each with the mask that says which copies have it."""
    for key in list(entries):
        entries["_" + key] = present.copy()
    return entries


def add_step_info(info: Info, copies: int, **entries: Array) -> None:
    """Add entries that describe a step to a vector environment's `info`.

    A copy that restarted in the same step has them under `final_info`, and has the zeros of a reset in their place.
    """
    restarted = info.get("_final_info")
    if restarted is not None:
        info["final_info"] |= vector_info(restarted, **entries)
        entries = {key: np.where(restarted, np.zeros_like(values), values) for key, values in entries.items()}
    info |= vector_info(np.ones(copies, bool), **entries)
