"""Players: each runs some chains by asking the policy in every slot, and returns a record of what happened."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.model import Model
from gym_matching.model.actions.search import split_into_edges
from gym_matching.policy.base import Policy, checked_match
from gym_matching.policy.compiled import Rule
from gym_matching.simulation.audit import AUDIT_EVERY, ask_again, is_audited
from gym_matching.support import Array


class Record(NamedTuple):
    """One chain's slots: the classes that arrived, and then the edges matched, padded with −1."""

    demand: Array
    supply: Array
    edges: Array


class Player(Protocol):
    chains: int
    compiled: bool  # Whether it runs without the GIL, and none of the user's code.

    def play(self, steps: int) -> list[Any]:
        """The next steps of each of its chains, as the record that its model's tally reads."""


class RulePlayer:
    """One chain in a policy's own compiled loop."""

    chains, compiled = 1, True

    def __init__(self, model: Model, rule: Rule, queue: Array, generator: np.random.Generator) -> None:
        self._dynamics, self._rule, self._queue, self._generator = model.dynamics, rule, queue.copy(), generator

    def play(self, steps: int) -> list[Record]:
        (events,) = self._dynamics.draw([self._generator], steps)
        demand, supply = self._dynamics.demand.take(events), self._dynamics.supply.take(events)
        return [Record(demand, supply, self._rule.play(self._queue, demand, supply))]


class BatchPlayer:
    """Chains that move in step, so that one call of `match` decides for all."""

    compiled = False

    def __init__(self, model: Model, policy: Policy, queues: Array, generators: list[np.random.Generator]) -> None:
        self._model, self._policy, self._queues, self._generators = model, policy, queues.copy(), generators
        self.chains = len(queues)

    def play(self, steps: int) -> list[Record]:
        model, queues, rows = self._model, self._queues, np.arange(self.chains)
        events = model.dynamics.draw(self._generators, steps)
        demand, supply = model.dynamics.demand[events], model.dynamics.supply[events]
        edges = np.empty((self.chains, steps, model.max_matches), dtype=np.int64)
        audited = self.chains > 1 and is_audited(self._policy)
        for slot in range(steps):
            queues[rows, demand[:, slot]] += 1
            queues[rows, supply[:, slot]] += 1
            matchings, edges[:, slot] = checked_match(self._policy, model, queues)
            if audited and slot % AUDIT_EVERY == 0:
                ask_again(model, self._policy, queues, matchings)
            queues -= matchings
        return list(map(Record, demand, supply, edges))


class SlotReader:
    """One chain's slots, from the tape of an environment. `queue` is what it starts from."""

    def __init__(self, model: Model, bare: Any, row: int) -> None:
        self._model, self._bare, self._row, split = model, bare, row, len(model.demand)
        self._state, bare.tape = np.atleast_2d(bare.state)[row], []
        self.queue = self._state.copy()  # A wrapper may start from any state. Any pair of it can pass for the arrival.
        self.queue[[self._state[:split].argmax(), split + self._state[split:].argmax()]] -= 1
        self._slots: list[Any] = []

    @property
    def ready(self) -> int:
        return len(self._slots)

    def read(self) -> bool:
        """False if the environment was reset."""
        tape, row = self._bare.tape, self._row
        if tape and hasattr(self._bare, "num_envs"):
            tape = [(queue[row].copy(), state[row].copy()) for queue, state, closed in tape if closed[row]]
        self._slots += tape or ()
        return tape is not None

    def take(self, steps: int) -> Record:
        taken, self._slots = np.array(self._slots[:steps], dtype=np.int64), self._slots[steps:]
        queues, states = np.vstack([self.queue, taken[:, 0]]), np.vstack([self._state, taken[:, 1]])
        self.queue, self._state = queues[-1], states[-1]
        arrived, split = states[:-1] - queues[:-1], len(self._model.demand)
        edges, fault = split_into_edges(self._model.graph, states[:-1], states[:-1] - queues[1:])
        if fault >= 0:
            raise PolicyError("A wrapper changed the queues themselves, so this is no longer the model. Leave it out.")
        return Record(arrived[:, :split].argmax(axis=1), split + arrived[:, split:].argmax(axis=1), edges)
