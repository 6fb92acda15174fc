"""The simulator's backend for a `Market`: see `backends.py` for what each part does. A record is an `EVENT` array."""

from functools import cached_property

import numpy as np

from gym_matching.engine.market import EVENT, joined_events, poisson_engine, take_events
from gym_matching.envs.systems import Trace
from gym_matching.model import Market
from gym_matching.policy.compiled import KernelRule, Rule
from gym_matching.simulation.markets.basis import MarketBasis
from gym_matching.simulation.markets.tally import MarketTally
from gym_matching.simulation.runners.base import Decide
from gym_matching.support import Array
from gym_matching.support.jit import jit

_RARE_ARRIVALS = 1_000  # Of a class, in a whole run.
_OUT_OF_PROPORTION = 10  # Times the gains of the edges that are used.


@jit
def _walk(
    following: Array,
    queues: Array,
    rates: Array,
    classes: Array,
    rng: np.random.Generator,
    state: int,
    steps_left: int,
    visits: Array,
) -> tuple[int, int]:
    """Move one replication until its steps are made or its queue is not expanded. Returns its state and steps left.

    The first `rates` are those of the arrivals. The rest are those at which each item of `classes` abandons.
    """
    arrivals = len(rates) - len(classes)
    arrival_rate = 0.0
    for event in range(arrivals):
        arrival_rate += rates[event]
    while steps_left > 0 and following[state, 0] >= 0:
        visits[state] += 1
        total_rate = arrival_rate
        for k in range(len(classes)):
            total_rate += rates[arrivals + k] * queues[state, classes[k]]
        draw = rng.random() * total_rate
        # Adding up comparisons avoids branches, which random events would make the processor mispredict.
        chosen = 0
        cumulative = 0.0
        for event in range(len(rates) - 1):
            cumulative += rates[event] * (1 if event < arrivals else queues[state, classes[event - arrivals]])
            chosen += cumulative <= draw
        state = following[state, chosen]
        steps_left -= chosen < arrivals
    return state, steps_left


class MarketWalk:
    """One block of arrivals on cached decisions. A market's events depend on its queues, so they are drawn singly."""

    def __init__(self, market: Market, generators: list[np.random.Generator], steps: int) -> None:
        dynamics = market.dynamics
        self._generators = generators
        self._steps = steps
        self._rates = np.r_[dynamics.rates[dynamics.arriving], dynamics.leaving[dynamics.departing]]
        self._abandoning = dynamics.departing

    def move(self, following: Array, queues: Array, positions: Array, times: Array, visits: Array) -> None:
        for row in np.flatnonzero(times < self._steps):
            state = int(positions[row])
            steps_left = int(self._steps - times[row])
            positions[row], steps_left = _walk(
                following, queues, self._rates, self._abandoning, self._generators[row], state, steps_left, visits[row]
            )
            times[row] = self._steps - steps_left


class MarketSimulator:
    """Replications in the market's engine, in which the policy decides at every arrival."""

    def __init__(self, market: Market, queues: Array, generators: list[np.random.Generator]) -> None:
        self._engine = poisson_engine(market, generators, queues)
        self._tape: Trace = []
        self._engine.trace = self._tape
        self._begun = False

    def follow(self, rule: Rule, steps: int) -> Array:
        assert isinstance(rule, KernelRule)
        self._engine.run(rule, steps)
        return take_events(self._tape)

    def ask(self, decide: Decide, steps: int) -> list[Array]:
        engine = self._engine
        if not self._begun:
            engine.advance(engine.all_copies)
            self._begun = True
        for _ in range(steps):
            _, edges = decide(engine.counts, engine.phases)
            engine.step(edges[:, 0] + 1)  # Action 0 waits, and action e + 1 matches edge e.
        events = take_events(self._tape)
        return [events[events["copy"] == copy] for copy in engine.all_copies]


class EventReader:
    """One row's events from a tape. A wrapper may start from any state, any item of which can count as the arrival."""

    def __init__(self, state: Array, row: int) -> None:
        self._row = row
        self.queue = state.copy()
        self.queue[state.argmax()] -= 1
        self._first_kind: int | None = int(state.argmax())
        self._unread = np.empty(0, EVENT)

    @property
    def ready(self) -> int:
        return int(np.count_nonzero(self._unread["change"] > 0))

    def read(self, trace: Trace) -> None:
        events = joined_events(trace)
        self._unread = np.concatenate([self._unread, events[events["copy"] == self._row]])

    def take(self, steps: int) -> Array:
        if self._first_kind is not None:
            self._unread["item_class"][0] = self._first_kind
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

    @property
    def arrivals_per_step(self) -> Array:
        return self._market.rates / self._market.rates.sum()

    def unseen_cost(self, matches: Array, steps: int) -> float:
        """The holding cost of one more item of every class, and the largest gain of a match that the policy may make.

        An edge that it never used is left out if its gain is out of all proportion, as that of a forbidden edge is.
        A rewarding edge stays if a class of it is so rare that the policy may not have had the chance.
        """
        market = self._market
        gains = market.dynamics.gains
        holding = market.dynamics.item_holding_cost
        fewest_arrivals = steps * self.arrivals_per_step[market.ends].min(axis=1)
        untried = (gains > 0) & (fewest_arrivals > 0) & (fewest_arrivals < _RARE_ARRIVALS)
        usual = holding + abs(gains[(matches > 0) | untried]).max(initial=0)
        return float(holding + abs(gains[abs(gains) <= _OUT_OF_PROPORTION * usual]).max(initial=0))

    def cached_walk(self, generators: list[np.random.Generator], steps: int) -> MarketWalk:
        return MarketWalk(self._market, generators, steps)

    def simulator(self, queues: Array, generators: list[np.random.Generator]) -> MarketSimulator:
        return MarketSimulator(self._market, queues, generators)

    def reader(self, state: Array, row: int) -> EventReader:
        return EventReader(state, row)

    def tally(self, queue: Array, most_items: int) -> MarketTally:
        return MarketTally(self._market, queue, most_items)
