"""`Dynamics`: all that the simulator, the exact solver and the environments need to know of a model.

A step starts from the queues Q. One of a numbered list of events happens, and gives the state X. The controller
then removes a matching of the graph from X, which leaves the next Q.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from gym_matching.model.graph import Graph
from gym_matching.support import Array

_FLOAT_BITS = 53  # `random()` makes a float from this many top bits of a 64-bit word.
_SPARE_BITS = 64 - _FLOAT_BITS
_LEAST_TABLE_BITS = 11  # With a lookup table of this size, most draws find their event at the first try.


class _EventLookup(NamedTuple):
    """The tables with which `draw_events` turns a random word into an event."""

    last_words: Array
    first_candidates: Array  # The first event that a word with these top bits can pick.
    shift: int  # Shifting a word by this much leaves those top bits.


class Dynamics(Protocol):
    """What can happen at given queues, how likely it is, what it costs, and what may be decided.

    Attributes:
        decides: Whether each event brings a decision.
        lasting: 1 for each class that can wait, and 0 for one that is gone after the decision.
        gains: What a match on each edge takes off the cost.
        prices: The weight in the cost of each mean that a simulation estimates: the queue lengths and then, in a
            market, the match rates.
        can_leave: Whether each class can abandon.
        item_cost: About what one more item of every class costs, in one step or on leaving.
    """

    decides: Array
    lasting: Array
    gains: Array
    prices: Array
    can_leave: Array
    item_cost: float

    @property
    def graph(self) -> Graph:
        """What may be decided. `numbered_actions` lists it."""

    def __len__(self) -> int:
        """The number of events."""

    def after(self, queues: Array) -> Array:
        """The state X that each event gives, as (queues × events, classes)."""

    def apply(self, queues: Array, events: Array) -> Array:
        """The state X that each row's own event gives."""

    def remove(self, states: Array, matchings: Array) -> Array:
        """The queues Q that are left after each row's matching."""

    def sample(self, queues: Array, rng: np.random.Generator) -> Array:
        """For each row, a random next state in which the controller decides."""

    def random_state(self, size: int, rng: np.random.Generator) -> Array:
        """A state with this many items a side, most of them in few classes."""

    def is_state(self, rows: Array) -> Array:
        """Whether each row of counts can occur."""

    def chances(self, queues: Array) -> Array:
        """The probability of each event, as (queues, events)."""

    def cost(self, queues: Array) -> Array:
        """The cost per unit of time at these queues, before any gains."""

    def pace(self, queues: Array) -> Array:
        """The events per unit of time."""


class PairArrivals:
    """The dynamics of a `Model`. An event is one demand and one supply item, with a probability that never changes.

    The events are the pairs of positive probability, by demand class and then by supply class. A uniform
    number u selects the first whose `cumulative` probability exceeds u. The seeded paths of every environment id
    depend on this rule.
    """

    def __init__(self, graph: Graph, joint: Array, costs: Array, rates: Array) -> None:
        self.graph = graph
        self._costs = costs
        self._rates = rates
        demand, supply = np.nonzero(joint)
        self.probabilities: Array = joint[demand, supply]
        self.demand: Array = np.ascontiguousarray(demand)
        self.supply: Array = supply + len(joint)
        self.number_type = np.uint8 if len(demand) <= 256 else np.uint32  # Holds the number of any pair.
        self.cumulative: Array = np.cumsum(self.probabilities)
        self.cumulative[-1] = np.inf
        self.decides = np.ones(len(demand), dtype=bool)
        self.lasting = np.ones(len(costs), np.int64)
        self.gains = np.zeros(len(graph.edges))
        self.prices = costs
        self.can_leave = np.zeros(len(costs), dtype=bool)
        self.item_cost = float(costs.sum())

    def __len__(self) -> int:
        return len(self.probabilities)

    def after(self, queues: Array) -> Array:
        return (queues[:, None, :] + self._vectors).reshape(-1, queues.shape[1])

    def apply(self, queues: Array, events: Array) -> Array:
        states = queues.astype(np.int64)
        rows = np.arange(len(queues))
        states[rows, self.demand[events]] += 1
        states[rows, self.supply[events]] += 1
        return states

    def remove(self, states: Array, matchings: Array) -> Array:
        return np.asarray(states - matchings, np.int64)

    def sample(self, queues: Array, rng: np.random.Generator) -> Array:
        return self.apply(queues, np.searchsorted(self.cumulative, rng.random(len(queues)), "right"))

    def random_state(self, size: int, rng: np.random.Generator) -> Array:
        sides = self.graph.demand, self.graph.supply
        return np.concatenate([rng.multinomial(size, rng.dirichlet(np.full(len(side), 0.5))) for side in sides])

    def is_state(self, rows: Array) -> Array:
        """Items arrive and leave in pairs, so a state is balanced."""
        demand = rows[:, : len(self.graph.demand)].sum(axis=1)
        return np.asarray(2 * demand == rows.sum(axis=1))

    def chances(self, queues: Array) -> Array:
        return np.broadcast_to(self.probabilities, (len(queues), len(self)))

    def cost(self, queues: Array) -> Array:
        """E c·X, which is c·(Q + α)."""
        return np.asarray((queues + self._rates) @ self._costs)

    def pace(self, queues: Array) -> Array:
        return np.ones(len(queues))

    def draw(self, generators: Sequence[np.random.Generator], steps: int) -> Array:
        """The next events of each generator, as (generators, steps)."""
        from gym_matching.model.drawing import draw_events  # A single environment never loads the compiler.

        events = np.empty((len(generators), steps), self.number_type)
        for generator, row in zip(generators, events, strict=True):
            if type(generator.bit_generator) is np.random.PCG64:
                draw_events(row, generator.bit_generator, *self._lookup)
            else:
                row[:] = np.searchsorted(self.cumulative, generator.random(steps), "right")
        return events

    @cached_property
    def last_words(self) -> Array:
        """The largest word of PCG64 that picks each event. Words pick the same events as `random()` does, faster."""
        fractions = np.ceil(self.cumulative.clip(max=1) * 2**_FLOAT_BITS).astype(np.uint64)
        return (fractions - np.uint64(1)) << np.uint64(_SPARE_BITS) | np.uint64(2**_SPARE_BITS - 1)

    @cached_property
    def _lookup(self) -> _EventLookup:
        bits = max(_LEAST_TABLE_BITS, len(self).bit_length())
        first_candidates = np.searchsorted(self.cumulative, np.arange(2**bits) / 2**bits, "right").astype(np.int32)
        return _EventLookup(self.last_words, first_candidates, 64 - bits)

    @cached_property
    def _vectors(self) -> Array:
        units = np.eye(len(self._costs), dtype=np.int64)
        return units[self.demand] + units[self.supply]
