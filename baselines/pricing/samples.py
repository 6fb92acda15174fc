"""The states that some prices lead to, sampled at even times."""

from typing import NamedTuple

import numpy as np

from gym_matching.engine.market import poisson_engine, take_events
from gym_matching.envs.systems import Trace
from gym_matching.model import Market
from gym_matching.policy.compiled import StateRule, View
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

from .rule import Bidding, match

_SKIPPED = 0.02  # The share of decisions. An item that is always matched at once would never show its waiting cost.
_BLOCK = 2**16  # Arrivals, whose events are held at once.


class Samples(NamedTuple):
    queues: Array  # As (samples, classes).
    times: Array
    spacing: float  # The time from one sample to the next.
    lost: Array  # For each item that abandoned: its class, and the length of that queue.


@helper
def _explore(x: Array, chosen: Array, parameters: tuple[Bidding, np.random.Generator]) -> int:
    bidding, rng = parameters
    return 0 if rng.random() < _SKIPPED else match(x, chosen, bidding)


@jit
def _trace(events: Array, ends: Array, needs: Array, queue: Array, times: Array, queues: Array, lengths: Array) -> None:
    """Write the queues at these times, and the length of each event's own queue before it."""
    sample = 0
    for row in range(len(events)):
        event = events[row]
        while sample < len(times) and times[sample] < event["time"]:
            for i in range(len(queue)):
                queues[sample, i] = queue[i]
            sample += 1
        lengths[row] = queue[event["item_class"]]
        queue[event["item_class"]] += event["change"]
        if event["edge"] >= 0:
            for end in range(ends.shape[1]):
                if needs[event["edge"], end] > 0:
                    queue[ends[event["edge"], end]] -= 1


class Sampler:
    """One run of the market, which goes on from each set of prices to the next."""

    def __init__(self, market: Market, seed: int) -> None:
        self._market = market
        self._rng = np.random.default_rng([seed, 0])
        self._queue = np.zeros(len(market.classes), np.int64)
        self._engine = poisson_engine(market, [np.random.default_rng([seed, 1])], self._queue[None])
        self._tape: Trace = []
        self._engine.trace = self._tape

    def run(self, bidding: Bidding, arrivals: int, between: float) -> Samples:
        """Simulate this many more arrivals, with one sample for each `between` of them on average."""
        market = self._market
        rule = StateRule(market.graph, _explore, (bidding, self._rng), view=View(clock=bidding.clock))
        spacing = between / market.rates.sum()
        queues = []
        times = []
        lost = []
        for done in range(0, arrivals, _BLOCK):
            self._engine.run(rule, min(_BLOCK, arrivals - done))
            events = take_events(self._tape)
            start = events["time"][0]
            end = events["time"][-1]
            ticks = np.arange(np.ceil(start / spacing), np.ceil(end / spacing)) * spacing
            ticks = ticks[(start <= ticks) & (ticks < end)]
            sampled = np.empty((len(ticks), len(self._queue)), np.int32)
            lengths = np.empty(len(events), np.int64)
            _trace(events, market.ends, market.graph.needs, self._queue, ticks, sampled, lengths)
            times.append(ticks)
            queues.append(sampled)
            lost.append(np.column_stack([events["item_class"], lengths])[events["change"] < 0])
        return Samples(np.concatenate(queues), np.concatenate(times), spacing, np.concatenate(lost))
