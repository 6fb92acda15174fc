"""The states that some prices lead to, sampled at even times."""

from typing import NamedTuple

import numpy as np

from gym_matching.engine.market import drain, own_engine
from gym_matching.envs.cores import Tape
from gym_matching.model import Market
from gym_matching.policy.compiled import StateRule, View
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

from .rule import Bidding, match

_SKIPPED = 0.02  # Of the decisions. An item that is always matched at once would never show what waiting costs it.
_BLOCK = 2**16  # Arrivals, whose events are held at once.


class Samples(NamedTuple):
    queues: Array  # As (samples, classes).
    times: Array
    spacing: float
    lost: Array  # For each item that gave up: its class, and the length of that queue.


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
            for kind in range(len(queue)):
                queues[sample, kind] = queue[kind]
            sample += 1
        lengths[row] = queue[event["kind"]]
        queue[event["kind"]] += event["change"]
        if event["edge"] >= 0:
            for end in range(ends.shape[1]):
                queue[ends[event["edge"], end]] -= needs[event["edge"], end] > 0


class Explorer:
    """One run of the market, which goes on from each set of prices to the next."""

    def __init__(self, market: Market, seed: int) -> None:
        self._market = market
        self._rng = np.random.default_rng([seed, 0])
        self._queue = np.zeros(len(market.classes), np.int64)
        self._engine = own_engine(market, [np.random.default_rng([seed, 1])], self._queue[None])
        self._tape: Tape = []
        self._engine.tape = self._tape

    def run(self, bidding: Bidding, arrivals: int, between: float) -> Samples:
        """With a sample for each `between` arrivals, on average."""
        market = self._market
        rule = StateRule(market.graph, _explore, (bidding, self._rng), view=View(clock=bidding.clock))
        spacing = between / market.rates.sum()
        queues = []
        times = []
        lost = []
        for done in range(0, arrivals, _BLOCK):
            self._engine.run(rule, min(_BLOCK, arrivals - done))
            events = drain(self._tape)
            ticks = np.arange(np.ceil(events["time"][0] / spacing), np.ceil(events["time"][-1] / spacing)) * spacing
            times.append(ticks[(events["time"][0] <= ticks) & (ticks < events["time"][-1])])
            queues.append(np.empty((len(times[-1]), len(self._queue)), np.int32))
            lengths = np.empty(len(events), np.int64)
            _trace(events, market.ends, market.graph.needs, self._queue, times[-1], queues[-1], lengths)
            lost.append(np.column_stack([events["kind"], lengths])[events["change"] < 0])
        return Samples(np.concatenate(queues), np.concatenate(times), spacing, np.concatenate(lost))
