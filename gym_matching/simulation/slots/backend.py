"""The simulator's parts for a `Model`."""

from functools import cached_property

import numpy as np

from gym_matching.envs.cores import Tape
from gym_matching.errors import PolicyError
from gym_matching.model import Model
from gym_matching.model.actions.numbering import edges_to_vectors
from gym_matching.model.actions.search import split_into_edges
from gym_matching.policy.compiled import Rule
from gym_matching.simulation.runners.base import Decide
from gym_matching.simulation.runners.movers import PairMover
from gym_matching.simulation.slots.basis import SlotBasis
from gym_matching.simulation.slots.tally import Slots, SlotTally
from gym_matching.support import Array


class SlotChains:
    def __init__(self, model: Model, queues: Array, generators: list[np.random.Generator]) -> None:
        self._model = model
        self._generators = generators
        self._queues = queues.copy()

    def _arrivals(self, steps: int) -> tuple[Array, Array]:
        law = self._model.dynamics
        events = law.draw(self._generators, steps)
        return law.demand.take(events), law.supply.take(events)

    def follow(self, rule: Rule, steps: int) -> Slots:
        (demand,), (supply,) = self._arrivals(steps)
        return Slots(demand, supply, rule.play(self._queues[0], demand, supply))

    def ask(self, decide: Decide, steps: int) -> list[Slots]:
        queues = self._queues
        rows = np.arange(len(self._queues))
        demand, supply = self._arrivals(steps)
        edges = np.empty((len(queues), steps, self._model.max_matches), dtype=np.int64)
        for slot in range(steps):
            queues[rows, demand[:, slot]] += 1
            queues[rows, supply[:, slot]] += 1
            edges[:, slot] = decide(queues, None)
            queues -= edges_to_vectors(self._model.graph, edges[:, slot])
        return list(map(Slots, demand, supply, edges))


class SlotReader:
    def __init__(self, model: Model, state: Array, row: int) -> None:
        self._model = model
        self._row = row
        self._state = state
        split = len(model.demand)
        self.queue = state.copy()  # A wrapper may start from any state. Any pair of it can pass for the arrival.
        self.queue[[state[:split].argmax(), split + state[split:].argmax()]] -= 1
        self._slots: list[tuple[Array, Array]] = []

    @property
    def ready(self) -> int:
        return len(self._slots)

    def read(self, tape: Tape) -> None:
        row = self._row
        self._slots += [(entry.queues[row], entry.states[row]) for entry in tape if entry.closed[row]]

    def take(self, steps: int) -> Slots:
        left, following = np.array(self._slots[:steps], dtype=np.int64).swapaxes(0, 1)
        del self._slots[:steps]
        queues = np.vstack([self.queue, left[:-1]])
        states = np.vstack([self._state, following[:-1]])
        self.queue = left[-1]
        self._state = following[-1]
        edges, fault = split_into_edges(self._model.graph, states, states - left)
        if fault >= 0:
            raise PolicyError("A wrapper changed the queues themselves, so this is no longer the model. Leave it out.")
        arrived = states - queues
        split = len(self._model.demand)
        return Slots(arrived[:, :split].argmax(axis=1), split + arrived[:, split:].argmax(axis=1), edges)


class ModelBackend:
    def __init__(self, model: Model) -> None:
        self._model = model

    @cached_property
    def basis(self) -> SlotBasis:
        return SlotBasis(self._model)

    def mover(self, generators: list[np.random.Generator], steps: int) -> PairMover:
        return PairMover(self._model, generators, steps)

    def chains(self, queues: Array, generators: list[np.random.Generator]) -> SlotChains:
        return SlotChains(self._model, queues, generators)

    def reader(self, state: Array, row: int) -> SlotReader:
        return SlotReader(self._model, state, row)

    def tally(self, queue: Array, most_items: int) -> SlotTally:
        return SlotTally(self._model, self.basis, queue, most_items)
