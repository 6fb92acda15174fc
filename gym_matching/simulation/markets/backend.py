"""The simulator's parts for a `Market`. A record is an array of the engine's `EVENT`."""

from functools import cached_property

import numpy as np

from gym_matching.engine.market import EVENT, drain, joined_events, own_engine
from gym_matching.envs.cores import Tape
from gym_matching.model import Market
from gym_matching.policy.compiled import KernelRule, Rule
from gym_matching.simulation.markets.basis import MarketBasis
from gym_matching.simulation.markets.tally import MarketTally
from gym_matching.simulation.runners.base import Decide
from gym_matching.simulation.runners.movers import EventMover
from gym_matching.support import Array


class MarketChains:
    def __init__(self, market: Market, queues: Array, generators: list[np.random.Generator]) -> None:
        self._engine = own_engine(market, generators, queues)
        self._tape: Tape = []
        self._engine.tape = self._tape
        self._begun = False

    def follow(self, rule: Rule, steps: int) -> Array:
        assert isinstance(rule, KernelRule)
        self._engine.run(rule, steps)
        return drain(self._tape)

    def ask(self, decide: Decide, steps: int) -> list[Array]:
        engine = self._engine
        if not self._begun:
            engine.advance(engine.everyone)
            self._begun = True
        for _ in range(steps):
            engine.step(decide(engine.counts, engine.phases)[:, 0] + 1)
        events = drain(self._tape)
        return [events[events["copy"] == copy] for copy in engine.everyone]


class EventReader:
    """A wrapper may start from any state. Any item of it can pass for the first arrival."""

    def __init__(self, state: Array, row: int) -> None:
        self._row = row
        self.queue = state.copy()
        self.queue[state.argmax()] -= 1
        self._first_kind: int | None = int(state.argmax())
        self._unread = np.empty(0, EVENT)

    @property
    def ready(self) -> int:
        return int(np.count_nonzero(self._unread["change"] > 0))

    def read(self, tape: Tape) -> None:
        events = joined_events(tape)
        self._unread = np.concatenate([self._unread, events[events["copy"] == self._row]])

    def take(self, steps: int) -> Array:
        if self._first_kind is not None:
            self._unread["kind"][0] = self._first_kind
            self._first_kind = None
        decisions = np.r_[np.flatnonzero(self._unread["change"] > 0), len(self._unread)]
        taken, self._unread = np.split(self._unread, [decisions[steps]])
        return taken


class MarketBackend:
    def __init__(self, market: Market) -> None:
        self._market = market

    @cached_property
    def basis(self) -> MarketBasis:
        return MarketBasis(self._market)

    def mover(self, generators: list[np.random.Generator], steps: int) -> EventMover:
        return EventMover(self._market, generators, steps)

    def chains(self, queues: Array, generators: list[np.random.Generator]) -> MarketChains:
        return MarketChains(self._market, queues, generators)

    def reader(self, state: Array, row: int) -> EventReader:
        return EventReader(state, row)

    def tally(self, queue: Array, most_items: int) -> MarketTally:
        return MarketTally(self._market, queue, most_items)
