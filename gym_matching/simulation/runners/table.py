"""The remembered decisions of a deterministic policy, as a Markov chain on the queues Q."""

import numpy as np

from gym_matching._support import Array
from gym_matching.errors import PolicyError, TooManyStatesError
from gym_matching.model import Model
from gym_matching.policy.base import Policy, checked_match
from gym_matching.simulation.runners.index import StateIndex, grown

_BATCH_ENTRIES = 2**19
_RECHECKED_STATES = 200


class NotDeterministicError(PolicyError):
    """A policy gave two answers for one state."""


class TransitionTable:
    """`next[q, a]` is the queue that follows queue q and arrival pair a, or −1 until q is expanded.

    `matches[q]` is the expected number of matches on each edge in the slot that follows q.
    """

    def __init__(self, model: Model, policy: Policy, max_states: int) -> None:
        self.model, self.policy, self.max_states = model, policy, max_states
        self.index = StateIndex(len(model.classes))
        self.next = np.empty((0, len(model._arrivals)), dtype=np.int32)
        self.matches = np.empty((0, len(model.edges)), dtype=np.float32)

    def __len__(self) -> int:
        return len(self.index)

    @property
    def expanded(self) -> Array:
        return self.next[: len(self), 0] >= 0

    def add(self, queues: Array) -> Array:
        numbers = self.index.add(queues)
        if len(self) > len(self.next):
            self.next, self.matches = grown(self.next, 2 * len(self), -1), grown(self.matches, 2 * len(self))
        if len(self) > self.max_states:
            raise TooManyStatesError(
                f"The policy {self.policy.name} reaches more than {self.max_states:,} states on "
                f"{self.model.name}. Estimate its cost with gm.evaluate, or raise max_states."
            )
        return numbers

    def expand(self, numbers: Array) -> None:
        """Ask the policy about every arrival at these queues."""
        law, edge_count = self.model._arrivals, len(self.model.edges)
        size = max(1, _BATCH_ENTRIES // (len(law) * len(self.model.classes)))
        for start in range(0, len(numbers), size):
            batch = numbers[start : start + size]
            states = law.after(self.index.states[batch])
            matchings, edges = checked_match(self.policy, self.model, states)
            if len(self) < _RECHECKED_STATES:
                self._recheck(states, matchings)
            following = self.add(states - matchings)
            self.next[batch] = following.reshape(len(batch), -1)
            rows, columns = np.nonzero(edges >= 0)
            cells = rows // len(law) * edge_count + edges[rows, columns]
            expected = np.bincount(cells, law.probabilities[rows % len(law)], len(batch) * edge_count)
            self.matches[batch] = expected.reshape(len(batch), -1)

    def _recheck(self, states: Array, matchings: Array) -> None:
        """A plain function cannot say that it is random, so ask it twice while the table is young."""
        differs = (checked_match(self.policy, self.model, states)[0] != matchings).any(axis=1)
        if differs.any():
            raise NotDeterministicError(
                f"The policy {self.policy.name} is not deterministic: it gave two answers in state "
                f"{self.model.state_text(states[differs.argmax()])}. Estimate its cost with gm.evaluate."
            )
