"""Moving chains over a table of remembered decisions, until each has made its steps or meets a new queue."""

import numpy as np

from gym_matching.model import Market, Model
from gym_matching.support import Array
from gym_matching.support.jit import jit


@jit
def _walk(following: Array, events: Array, positions: Array, times: Array, visits: Array) -> None:
    """Move each chain to the end of its events, or to a state not yet expanded.

    A step waits on the memory read of the step before, so two chains move together for as long as both can.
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
            if next_a | next_b < 0:
                break
            visits_a[a] += 1
            visits_b[b] += 1
            a = np.uint32(next_a)
            b = np.uint32(next_b)
            count = count + 1
        positions[one] = a
        positions[other] = b
        times[one] += count
        times[other] += count
    for chain in range(len(positions)):
        state = np.uint32(positions[chain])
        time = times[chain]
        while time < steps and following[state, events[chain, np.uint64(time)]] >= 0:
            visits[chain, state] += 1
            state = np.uint32(following[state, events[chain, np.uint64(time)]])
            time = time + 1
        positions[chain] = state
        times[chain] = time


class PairMover:
    """One block of some chains of a `Model`, whose events can be drawn ahead."""

    def __init__(self, model: Model, generators: list[np.random.Generator], steps: int) -> None:
        self._events = model.dynamics.draw(generators, steps)

    def move(self, following: Array, queues: Array, positions: Array, times: Array, visits: Array) -> None:
        _walk(following, self._events, positions, times, visits)


@jit
def _wander(
    following: Array,
    queues: Array,
    rates: Array,
    classes: Array,
    rng: np.random.Generator,
    state: int,
    left: int,
    visits: Array,
) -> tuple[int, int]:
    """The first events are arrivals, at these rates. The rest are departures of `classes`, at these rates an item."""
    arrivals = len(rates) - len(classes)
    steady = 0.0
    for event in range(arrivals):
        steady += rates[event]
    while left > 0 and following[state, 0] >= 0:
        visits[state] += 1
        pace = steady
        chosen = 0
        passed = 0.0
        for k in range(len(classes)):
            pace += rates[arrivals + k] * queues[state, classes[k]]
        draw = rng.random() * pace
        for event in range(len(rates) - 1):
            passed += rates[event] * (1 if event < arrivals else queues[state, classes[event - arrivals]])
            chosen += passed <= draw
        state = following[state, chosen]
        left = left - (chosen < arrivals)
    return state, left


class EventMover:
    """The same for a `Market`, whose chances depend on the queues. A step is an arrival."""

    def __init__(self, market: Market, generators: list[np.random.Generator], steps: int) -> None:
        law = market.dynamics
        self._generators = generators
        self._steps = steps
        self._law = np.r_[law.rates[law.arriving], law.leaving[law.departing]], law.departing

    def move(self, following: Array, queues: Array, positions: Array, times: Array, visits: Array) -> None:
        for k in np.flatnonzero(times < self._steps):
            start = int(positions[k]), int(self._steps - times[k])
            positions[k], left = _wander(
                following, queues, self._law[0], self._law[1], self._generators[k], *start, visits[k]
            )
            times[k] = self._steps - left
