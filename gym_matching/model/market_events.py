"""The dynamics of a `Market`."""

import numpy as np

from gym_matching.model.graph import Graph
from gym_matching.support import Array


class MarketEvents:
    """An event is an arrival, or an abandonment, whose rate grows with the queue. Only arrivals bring a decision.

    In the long run, whatever is not matched is lost. So the losses are charged on arrival, and a match earns them back.
    That holds in any market. The events and their probabilities hold only in one that `is_markov`.
    """

    def __init__(
        self, graph: Graph, rates: Array, costs: Array, patience: Array, losses: Array, rewards: Array
    ) -> None:
        self.graph = graph
        self.rates = rates
        self._costs = costs
        self.lasting: Array = (patience > 0).astype(np.int64)
        self.leaving: Array = np.divide(1, patience, np.zeros(len(rates)), where=patience > 0)  # γ, per item.
        losses = np.where(np.isfinite(patience), losses, 0.0)
        self.gains: Array = rewards + graph.incidence @ losses
        self.prices: Array = np.r_[costs, -self.gains]
        self.can_leave: Array = np.isfinite(patience)
        # Of one more item of every class, until it abandons or the next item arrives.
        self.item_holding_cost = float(costs @ (1 / (self.leaving + rates.sum())))
        self.item_cost = float(self.item_holding_cost + abs(self.gains).max())
        self._loss_on_arrival = float(losses @ rates)
        self.arriving = np.flatnonzero(rates)
        self.departing = np.flatnonzero(self.leaving * rates)
        self._classes = np.r_[self.arriving, self.departing]
        self.decides: Array = np.arange(len(self._classes)) < len(self.arriving)
        self.cumulative: Array = np.r_[np.cumsum(rates[self.arriving] / rates.sum())[:-1], np.inf]

    def __len__(self) -> int:
        return len(self._classes)

    def after(self, queues: Array) -> Array:
        return self.apply(np.repeat(queues, len(self), axis=0), np.tile(np.arange(len(self)), len(queues)))

    def apply(self, queues: Array, events: Array) -> Array:
        states = queues.astype(np.int64)
        states[np.arange(len(queues)), self._classes[events]] += np.where(self.decides[events], 1, -1)
        return np.maximum(states, 0)

    def remove(self, states: Array, matchings: Array) -> Array:
        """An unmatched item that cannot wait is lost at once."""
        return np.asarray((states - matchings) * self.lasting)

    def sample(self, queues: Array, rng: np.random.Generator) -> Array:
        gaps = rng.exponential(1 / self.rates.sum(), (len(queues), 1))
        staying = rng.binomial(queues * self.lasting, np.exp(-gaps * self.leaving))
        return self.apply(staying, np.searchsorted(self.cumulative, rng.random(len(queues)), "right"))

    def random_state(self, size: int, rng: np.random.Generator) -> Array:
        return rng.multinomial(2 * size, rng.dirichlet(np.full(len(self.rates), 0.5)))

    def is_state(self, rows: Array) -> Array:
        return np.ones(len(rows), dtype=bool)

    def chances(self, queues: Array) -> Array:
        arrivals = np.broadcast_to(self.rates[self.arriving], (len(queues), len(self.arriving)))
        rates = np.hstack([arrivals, (queues * self.leaving)[:, self.departing]])
        return np.asarray(rates / rates.sum(axis=1, keepdims=True))

    def pace(self, queues: Array) -> Array:
        return np.asarray(self.rates.sum() + queues @ self.leaving)

    def cost(self, queues: Array) -> Array:
        return np.asarray(queues @ self._costs + self._loss_on_arrival)
