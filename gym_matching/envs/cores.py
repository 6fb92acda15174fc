"""What an environment asks of the part that knows its kind of model. `slots/` and `markets/` each have both parts."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from gym_matching.support import Array

Info = dict[str, Any]
Pairs = list[tuple[int, ...]]
Tape = list[Any]
"""What happened underneath any wrappers: a `Taped` for each step of a `Model`, or what a market's engine notes."""


class Taped(NamedTuple):
    """With one entry for each copy."""

    queues: Sequence[Any] | Array  # What the step left.
    states: Sequence[Any] | Array  # What followed.
    closed: Sequence[bool] | Array


class Decision(NamedTuple):
    """The last action: the state that it was chosen in, what it left, and whether it closed its slot."""

    before: Array
    queue: Array
    closed: Array | bool
    phase: Array | None = None  # At which it was chosen, in a market with a period.


class Core(Protocol):
    """One copy. Its actions come checked, and fit unless they are to be clipped."""

    state: list[int]  # Empty until the first reset.
    matched: Pairs
    over: bool  # Whether its log has ended.

    @property
    def mask(self) -> Array: ...

    @property
    def tape(self) -> Tape | None: ...

    @tape.setter
    def tape(self, tape: Tape | None) -> None: ...

    @property
    def last_decision(self) -> Decision: ...

    def fits(self, number: int) -> int:
        """One entry of the mask."""

    def restart(self, rng: np.random.Generator, start: list[int] | None, phases: Array | None) -> None:
        """From this state, or from empty queues and one arrival. Only a market with a period is given a phase."""

    def step(self, number: int, rng: np.random.Generator, invalid: bool) -> tuple[Array, float, bool, bool, Info]:
        """What Gymnasium's `step` returns."""

    def report(self) -> tuple[Array, Info]:
        """What Gymnasium's `reset` returns, for the state as it is."""


Step = tuple[Array, Array, Array, Array, Info]
"""What a vector environment's `step` returns."""


class VectorCore(Protocol):
    """Many copies. A step restarts those whose episode has `ended`, and ignores their actions."""

    ending: bool  # Whether any has ended.

    @property
    def tape(self) -> Tape | None: ...

    @tape.setter
    def tape(self, tape: Tape | None) -> None: ...

    @property
    def state(self) -> Array: ...

    @property
    def last_decision(self) -> Decision:
        """A restart leaves it as it was."""

    @property
    def ended(self) -> Array: ...

    @property
    def over(self) -> bool:
        """Whether the log of any copy has ended."""

    @property
    def acted(self) -> Array:
        """Where the last step was no restart."""

    @property
    def episode_steps(self) -> Array: ...

    @property
    def generators(self) -> list[np.random.Generator]:
        """Empty until every copy has one."""

    def reseed(self, generators: Mapping[int, np.random.Generator]) -> None:
        """Give these copies new generators. The first call gives all."""

    def begin_episodes(self, chosen: Array) -> None:
        """Count the steps of these copies from 0 again."""

    def restart(self, chosen: Array, start: Array | None, phases: Array | None) -> None:
        """From their rows of `start`, or from empty queues and one arrival."""

    def step(self, numbers: Array, clip: bool, limit: int) -> tuple[Step, int]:
        """Also returns how many of the actions were masked."""

    def observe(self) -> tuple[Array, Array]:
        """The observations and their masks."""

    def report(self) -> tuple[Array, Info]:
        """What Gymnasium's `reset` returns, for the states as they are, but for the `_key` entries."""


def vector_info(present: Array, **entries: Array) -> dict[str, Array]:
    """Entries for a vector environment's `info`, each with the mask that says which copies have it."""
    for key in list(entries):
        entries["_" + key] = present.copy()
    return entries
