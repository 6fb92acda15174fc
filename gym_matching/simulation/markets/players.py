"""Players of a market. Their records are `Events`."""

from typing import Any

import numpy as np

from gym_matching.envs.markets.floor import Floor
from gym_matching.model import Market
from gym_matching.policy.base import Policy, checked_match
from gym_matching.simulation.audit import AUDIT_EVERY, ask_again, is_audited
from gym_matching.simulation.markets.book import Book, Events
from gym_matching.support import Array


def as_events(tape: list[tuple[int, int, int]]) -> Events:
    return Events(*np.array(tape, np.int64).reshape(-1, 3).T.copy())


class BookPlayer:
    """One chain in a policy's own compiled kernel."""

    chains, compiled = 1, True

    def __init__(self, market: Market, rule: Any, queue: Array, generator: np.random.Generator) -> None:
        held = np.repeat(np.arange(len(queue)), queue)
        self._book = Book(market, rule, held, market.dynamics.waits(held, generator.random(len(held))))
        self._dynamics, self._generator, self._now = market.dynamics, generator, 0.0

    def play(self, steps: int) -> list[Any]:
        gaps, classes, waits = self._dynamics.draw_items(self._generator, steps)
        times = np.cumsum(np.r_[self._now, gaps])[1:]
        self._now = times[-1]
        return [self._book.trade(times, classes, times + waits)[0]]


class FloorPlayer:
    """Chains that move in step, so that one call of `match` decides for all."""

    compiled = False

    def __init__(self, market: Market, policy: Policy, queues: Array, generators: list[np.random.Generator]) -> None:
        self._market, self._policy, self._generators, self.chains = market, policy, generators, len(queues)
        self._floors = [Floor(market) for _ in queues]
        for floor, queue, generator in zip(self._floors, queues, generators, strict=True):
            floor.reset(generator, queue.tolist())
            gone = queue - floor.counts + (np.arange(len(queue)) == floor.newest)
            floor.tape = [(item, -1, -1) for item in np.repeat(np.arange(len(queue)), gone).tolist()]

    def play(self, steps: int) -> list[Any]:
        audited = self.chains > 1 and is_audited(self._policy)
        for step in range(steps):
            states = np.array([floor.counts for floor in self._floors])
            matchings, edges = checked_match(self._policy, self._market, states)
            if audited and step % AUDIT_EVERY == 0:
                ask_again(self._market, self._policy, states, matchings)
            for floor, edge, generator in zip(self._floors, edges[:, 0].tolist(), self._generators, strict=True):
                floor.step(edge, generator)
        records = [as_events(floor.tape or []) for floor in self._floors]
        for floor in self._floors:
            floor.tape = []
        return records


class EventReader:
    """One chain's events, from the tape of an environment."""

    def __init__(self, market: Market, bare: Any, row: int) -> None:
        self._floor = bare.floors[row] if hasattr(bare, "floors") else bare.floor
        self.queue = np.array(self._floor.counts) - (np.arange(len(market.classes)) == self._floor.newest)
        self._unread: list[tuple[int, int, int]] = []
        self._floor.tape, self.ready = [], 0

    def read(self) -> bool:
        """False if the environment was reset."""
        if (tape := self._floor.tape) is not None:
            self._unread += tape
            self.ready, self._floor.tape = self.ready + sum(change > 0 for _, change, _ in tape), []
        return tape is not None

    def take(self, steps: int) -> Events:
        """Every chain has made just this many, since a market's environment takes one step for each."""
        events, self._unread, self.ready = as_events(self._unread), [], 0
        return events
