"""The simulator's backend for a `Model`: see `backends.py` for what each part does. A record is a `Slots`."""

from functools import cached_property

import numpy as np

from gym_matching.envs.systems import Trace
from gym_matching.errors import PolicyError
from gym_matching.model import Model
from gym_matching.model.actions.search import split_into_edges
from gym_matching.policy.compiled import Rule, SlotRule
from gym_matching.simulation.runners.base import Decide
from gym_matching.simulation.slots.basis import SlotBasis
from gym_matching.simulation.slots.tally import Slots, SlotTally
from gym_matching.support import Array
from gym_matching.support.jit import jit


@jit
def _walk(following: Array, events: Array, positions: Array, times: Array, visits: Array) -> None:
    """Move each replication to the end of its events, or to a state not yet expanded.

    A step waits on the memory read of the step before, so replications move in pairs for as long as both can.
    The second loop then finishes each one alone.
    """
    steps = events.shape[1]
    for one in range(0, len(positions) - 1, 2):
        other = one + 1
        a = np.uint32(positions[one])
        b = np.uint32(positions[other])
        count = 0
        events_a = events[one, times[one] :]
        events_b = events[other, times[other] :]
        visits_a = visits[one]
        visits_b = visits[other]
        for step in range(min(len(events_a), len(events_b))):
            next_a = following[a, events_a[step]]
            next_b = following[b, events_b[step]]
            if next_a | next_b < 0:  # Either is negative, in one branch.
                break
            visits_a[a] += 1
            visits_b[b] += 1
            a = np.uint32(next_a)
            b = np.uint32(next_b)
            count += 1
        positions[one] = a
        positions[other] = b
        times[one] += count
        times[other] += count
    for replication in range(len(positions)):
        state = np.uint32(positions[replication])
        time = times[replication]
        while time < steps and following[state, events[replication, np.uint64(time)]] >= 0:
            visits[replication, state] += 1
            state = np.uint32(following[state, events[replication, np.uint64(time)]])
            time += 1
        positions[replication] = state
        times[replication] = time


class SlotWalk:
    """One block of steps on cached decisions. Arrivals do not depend on the queues, so they are drawn ahead."""

    def __init__(self, model: Model, generators: list[np.random.Generator], steps: int) -> None:
        self._events = model.dynamics.draw(generators, steps)

    def move(self, following: Array, queues: Array, positions: Array, times: Array, visits: Array) -> None:
        _walk(following, self._events, positions, times, visits)


class SlotSimulator:
    """Replications in which the policy decides in every slot."""

    def __init__(self, model: Model, queues: Array, generators: list[np.random.Generator]) -> None:
        self._model = model
        self._generators = generators
        self._queues = queues.copy()

    def follow(self, rule: Rule, steps: int) -> Slots:
        assert isinstance(rule, SlotRule)
        dynamics = self._model.dynamics
        (events,) = dynamics.draw(self._generators, steps)
        demand = dynamics.demand.take(events)
        supply = dynamics.supply.take(events)
        return Slots(demand, supply, rule.play(self._queues[0], demand, supply))

    def ask(self, decide: Decide, steps: int) -> list[Slots]:
        dynamics = self._model.dynamics
        events = dynamics.draw(self._generators, steps)
        edges = np.empty((len(events), steps, self._model.max_matches), dtype=np.int64)
        for slot in range(steps):
            states = dynamics.apply(self._queues, events[:, slot])
            matchings, edges[:, slot] = decide(states, None)
            self._queues = states - matchings
        return list(map(Slots, dynamics.demand.take(events), dynamics.supply.take(events), edges))


class SlotReader:
    """Works out each slot's arrivals and matches from the queues and states on an environment's tape."""

    def __init__(self, model: Model, state: Array, row: int) -> None:
        self._model = model
        self._row = row
        self._state = state
        first_supply = len(model.demand)
        self.queue = state.copy()  # A wrapper may start from any state. Any pair in it can count as the arrival.
        self.queue[[state[:first_supply].argmax(), first_supply + state[first_supply:].argmax()]] -= 1
        self._slots: list[tuple[Array, Array]] = []  # The queue that each slot left, and the next slot's state.

    @property
    def ready(self) -> int:
        return len(self._slots)

    def read(self, trace: Trace) -> None:
        row = self._row
        self._slots += [(entry.queues[row], entry.states[row]) for entry in trace if entry.closed[row]]

    def take(self, steps: int) -> Slots:
        left, following = np.array(self._slots[:steps], dtype=np.int64).swapaxes(0, 1)
        del self._slots[:steps]
        queues = np.vstack([self.queue, left[:-1]])
        states = np.vstack([self._state, following[:-1]])
        self.queue = left[-1]
        self._state = following[-1]
        edges, bad_row = split_into_edges(self._model.graph, states, states - left)
        if bad_row >= 0:
            raise PolicyError("A wrapper changed the queues themselves, so this is no longer the model. Leave it out.")
        arrived = states - queues
        first_supply = len(self._model.demand)
        return Slots(
            arrived[:, :first_supply].argmax(axis=1), first_supply + arrived[:, first_supply:].argmax(axis=1), edges
        )


class ModelBackend:
    def __init__(self, model: Model) -> None:
        self._model = model

    @cached_property
    def basis(self) -> SlotBasis:
        return SlotBasis(self._model)

    @property
    def arrivals_per_step(self) -> Array:
        return self._model.rates

    def unseen_cost(self, matches: Array, steps: int) -> float:
        return self._model.dynamics.item_cost

    def cached_walk(self, generators: list[np.random.Generator], steps: int) -> SlotWalk:
        return SlotWalk(self._model, generators, steps)

    def simulator(self, queues: Array, generators: list[np.random.Generator]) -> SlotSimulator:
        return SlotSimulator(self._model, queues, generators)

    def reader(self, state: Array, row: int) -> SlotReader:
        return SlotReader(self._model, state, row)

    def tally(self, queue: Array, most_items: int) -> SlotTally:
        return SlotTally(self._model, self.basis, queue, most_items)
