"""A market item by item. The environments, `evaluate`, `replay` and the search over thresholds all run on this.

It has two operations: `_match` on an edge, and `_advance` to the next arrival. An environment's step does them in that
order, with its caller's decision. A compiled rule's run does them in the other, and decides in between.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gym_matching.engine import lines as line_kernels
from gym_matching.engine.lines import FULL, Lines, join, leave, next_to_give_up, oldest
from gym_matching.engine.sources import NOBODY, Source, draw
from gym_matching.errors import PolicyError
from gym_matching.model import Market
from gym_matching.policy.compiled import Kernel, KernelRule
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit, specialised

NO_MATCH = -1
EVENT = np.dtype([("time", "f8"), ("copy", "i4"), ("kind", "i4"), ("change", "i4"), ("edge", "i4")])
"""An arrival (+1) with the match that followed it, or an item that gave up (−1)."""
OUTCOME = np.dtype([("reward", "f8"), ("elapsed", "f8"), ("queue_cost", "f8")])
"""Of a step: the match's reward less the costs until the next arrival, that time, and c·Q of what the match left."""
_NO_EVENTS = np.empty(0, EVENT)
_REFUSED = -1


class _Terms(NamedTuple):
    classes: Array  # Each one's cost and loss.
    ends: Array  # The classes of each edge.
    rewards: Array


@helper
def _note(events: Array, noted: int, time: float, copy: int, kind: int, change: int, edge: int) -> int:
    """Returns how many events are now noted. With no room for any, nobody is listening."""
    if not len(events):
        return 0
    event = events[np.uint64(noted)]
    event["time"] = time
    event["copy"] = copy
    event["kind"] = kind
    event["change"] = change
    event["edge"] = edge
    return noted + 1


@helper
def _match(lines: Lines, terms: _Terms, copy: int, edge: int, events: Array, noted: int) -> tuple[float, int]:
    """Take the oldest item of each of the edge's classes. Returns the reward, and how many events are noted."""
    own = lines.copies[copy]
    noted = _note(events, noted, own["now"], copy, own["newest"], 1, edge)
    if edge == NO_MATCH:
        return 0.0, noted
    for end in range(terms.ends.shape[1]):
        leave(lines, copy, oldest(lines, copy, terms.ends[np.uint64(edge), end]))
    return terms.rewards[np.uint64(edge)], noted


@helper
def _advance(
    lines: Lines, terms: _Terms, copy: int, arrival: Any, events: Array, noted: int
) -> tuple[float, float, int]:
    """Go on to `arrival`. Returns c·Q at the start, the costs and losses on the way, and how many events are noted."""
    own = lines.copies[copy]
    then = arrival["time"]
    queue_cost = 0.0
    for kind in range(len(terms.classes)):
        queue_cost += terms.classes[kind]["cost"] * lines.counts[copy, kind]
    cost = queue_cost * (then - own["now"])
    while lines.soonest[copy, 1] <= then:
        deadline = lines.soonest[copy, 1]
        kind = leave(lines, copy, next_to_give_up(lines, copy))
        prices = terms.classes[np.uint64(kind)]
        cost += prices["loss"] - prices["cost"] * (then - deadline)
        noted = _note(events, noted, deadline, copy, kind, -1, NO_MATCH)
    own["now"] = then
    if arrival["kind"] != NOBODY:
        join(lines, copy, arrival["kind"], arrival["deadline"])
    return queue_cost, cost, noted


@jit
def _step(
    lines: Lines, terms: _Terms, copies: Array, edges: Array, arrivals: Array, outcomes: Array, events: Array
) -> tuple[int, bool]:
    """Returns how many events are noted, and whether any copy has run out of slots."""
    noted, full = 0, False
    for row in range(len(copies)):
        copy = copies[row]
        start = lines.copies[copy]["now"]
        reward = 0.0
        if len(edges):
            reward, noted = _match(lines, terms, copy, edges[row], events, noted)
        queue_cost, cost, noted = _advance(lines, terms, copy, arrivals[row, 0], events, noted)
        outcome = outcomes[row]
        outcome["reward"] = reward - cost
        outcome["elapsed"] = lines.copies[copy]["now"] - start
        outcome["queue_cost"] = queue_cost
        full |= lines.copies[copy]["free"] == FULL
    return noted, full


@jit
def _hold(lines: Lines, copy: int, kinds: Array, deadlines: Array) -> None:
    for k in range(len(kinds)):
        join(lines, copy, kinds[k], deadlines[k])


kernel: Kernel  # `specialised` binds it in each copy of `_run`.


def _run(
    lines: Lines, terms: _Terms, arrivals: Array, parameters: Any, tickets: Array, chosen: Array, events: Array
) -> tuple[int, int, float, int]:
    """Decide after each arrival of copy 0, until the slots run out.

    Returns the arrivals that are done or `_REFUSED`, the events noted, the sum of the rewards, and of the items seen.
    """
    noted, total, seen, counts = 0, 0.0, 0, lines.counts[0]
    for step in range(len(arrivals)):
        if lines.copies[0]["free"] == FULL:
            return step, noted, total, seen
        _, cost, noted = _advance(lines, terms, 0, arrivals[step], events, noted)
        total -= cost
        if arrivals[step]["kind"] == NOBODY:
            continue
        for kind in range(len(counts)):
            seen += counts[kind]
        for kind in range(len(tickets)):
            tickets[kind] = lines.links[0, oldest(lines, 0, kind)]["ticket"]
        chosen[0] = NO_MATCH
        matches = kernel(counts, chosen, parameters)  # noqa: F821
        if matches < 0:
            return _REFUSED, noted, total, seen
        for end in range(terms.ends.shape[1] * matches):  # The kernel has taken them out of the counts already.
            counts[terms.ends[chosen[0], end]] += 1
        reward, noted = _match(lines, terms, 0, chosen[0], events, noted)
        total += reward
    return len(arrivals), noted, total, seen


@cache
def _run_of(kernel: Kernel) -> Callable[..., tuple[int, int, float, int]]:
    return specialised(_run, kernel=kernel)


class Totals(NamedTuple):
    reward: float
    items_seen: int  # The sum of the totals of the states in which the rule decided.


class MarketEngine:
    """The waiting items of `copies` copies of a market. `restart` must come first.

    Attributes:
        tape: None, or a list that gets an array of `EVENT` from each call. A restart sets it to None.
    """

    def __init__(self, market: Market, source: Source, copies: int = 1) -> None:
        self.market, self.source = market, source
        self.tape: list[Array] | None = None
        self.everyone = np.arange(copies)
        self._lines = line_kernels.empty_lines(copies, len(market.classes))
        prices = np.empty(len(market.classes), [("cost", "f8"), ("loss", "f8")])
        prices["cost"], prices["loss"] = market.costs, market.losses
        self._terms = _Terms(prices, np.array(market.ends), np.array(market.rewards))

    @property
    def counts(self) -> Array:
        """The queues, as (copies, classes). The array is the engine's own."""
        return self._lines.counts

    @property
    def newest(self) -> Array:
        """The class of each copy's latest item."""
        return self._lines.copies["newest"]

    def restart(self, copies: Array, queues: Array | None = None) -> None:
        """Take these copies to time 0: empty, or each with a row of `queues`, whose patience starts now."""
        self.tape = None
        line_kernels.clear(self._lines, copies)
        self.source.restart(copies)
        for copy, queue in zip(copies.tolist(), () if queues is None else queues, strict=False):
            kinds = np.repeat(np.arange(len(queue)), queue)
            while line_kernels.slot_count(self._lines) <= len(kinds):
                self._lines = line_kernels.doubled(self._lines)
            waits = self.market.dynamics.waits(kinds, draw(self.source.uniforms, copy, len(kinds)))
            _hold(self._lines, copy, kinds, waits)

    def step(self, copies: Array, edges: Array) -> Array:
        """In each of these copies, match on an edge that fits or on `NO_MATCH`, and go on to the next arrival.

        With no `edges` at all, there is no decision. Returns an `OUTCOME` for each.
        """
        outcomes = np.empty(len(copies), OUTCOME)
        events = _NO_EVENTS if self.tape is None else self._room_for(len(copies))
        noted, full = _step(self._lines, self._terms, copies, edges, self.source.take(copies, 1), outcomes, events)
        if full:
            self._lines = line_kernels.doubled(self._lines)
        if self.tape is not None:
            self.tape.append(events[:noted].copy())
        return outcomes

    def advance(self, copies: Array) -> Array:
        return self.step(copies, copies[:0])

    def run(self, rule: KernelRule, steps: int) -> Totals:
        """In the first copy, go on to each of the next arrivals, and let `rule` decide after it."""
        (arrivals,) = self.source.take(self.everyone[:1], steps)
        chosen, loop = np.empty(1, np.int64), _run_of(rule.kernel)
        totals = Totals(0.0, 0)
        while len(arrivals):
            events = _NO_EVENTS if self.tape is None else self._room_for(2 * len(arrivals))
            done, noted, reward, seen = loop(
                self._lines, self._terms, arrivals, rule.parameters, rule.tickets, chosen, events
            )
            if done == _REFUSED:
                raise PolicyError(rule.refusal)
            if self.tape is not None:
                self.tape.append(events[:noted])
            if self._lines.copies["free"][0] == FULL:
                self._lines = line_kernels.doubled(self._lines)
            totals = Totals(totals.reward + reward, totals.items_seen + seen)
            arrivals = arrivals[done:]
        return totals

    def read_tape(self) -> Array:
        """The events since the last reading."""
        assert self.tape is not None
        events = self.tape[0] if len(self.tape) == 1 else np.concatenate([_NO_EVENTS, *self.tape])
        self.tape = []
        return events

    def _room_for(self, new_events: int) -> Array:
        """Every item that waits may give up, too."""
        return np.empty(new_events + int(self.counts.sum()), EVENT)
