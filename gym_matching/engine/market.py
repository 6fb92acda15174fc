"""A market, simulated item by item. The environments, `evaluate`, `replay` and the threshold search all use this.

It has two operations: `_match` on an edge, and `_advance` to the next arrival. An environment's step does them in that
order, with its caller's decision. A compiled rule's run does them in the other, and decides in between.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from gym_matching.engine import waiting as waiting
from gym_matching.engine.sources import (
    END_OF_LOG,
    ArrivalSource,
    arrival_source,
    draw_uniforms,
    fastest_uniforms,
    typical_phases,
)
from gym_matching.engine.waiting import NO_FREE_LINK, WaitingItems, join, leave, next_to_abandon, oldest, ticket_of
from gym_matching.errors import PolicyError
from gym_matching.model import Market
from gym_matching.model.states import MAX_COUNT
from gym_matching.policy.compiled import Kernel, KernelRule, View
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit, specialised

NO_MATCH = -1
EVENT = np.dtype([("time", "f8"), ("copy", "i4"), ("item_class", "i4"), ("change", "i4"), ("edge", "i4")])
"""One entry of a trace: an arrival (a `change` of +1) with the match that followed it, or an abandonment (−1)."""
OUTCOME = np.dtype([("reward", "f8"), ("elapsed", "f8"), ("queue_cost", "f8"), ("invalid", "?")], align=True)
"""The outcome of a step: the match's reward less the costs until the next arrival, the time until then, c·Q of the
queues that the match left, and whether the action was masked."""
_NO_EVENTS = np.empty(0, EVENT)  # Tells a kernel that no trace is being recorded.
_REFUSED = -1  # The rule's kernel could not decide.
_LAST_PHASE = np.nextafter(np.float32(1), np.float32(0))  # Rounding to float32 must not give a phase of 1.


class _MarketData(NamedTuple):
    """The numbers of a market, as structured arrays that a kernel can read."""

    classes: Array  # Each one's cost and loss.
    edges: Array  # Each one's `reward`, `ends` and `needs`.


@helper
def _record(events: Array, recorded: int, time: float, copy: int, item_class: int, change: int, edge: int) -> int:
    """Add an event to the trace, unless `events` is empty. Returns how many events are now recorded."""
    if not len(events):
        return 0
    event = events[np.uint64(recorded)]
    event["time"] = time
    event["copy"] = copy
    event["item_class"] = item_class
    event["change"] = change
    event["edge"] = edge
    return recorded + 1


@helper
def _match(
    items: WaitingItems, data: _MarketData, copy: int, edge: int, events: Array, recorded: int
) -> tuple[float, int]:
    """Take the oldest item of each of the edge's classes. Returns the reward, and how many events are recorded."""
    header = items.copies[copy]
    recorded = _record(events, recorded, header["now"], copy, header["newest"], 1, edge)
    if edge == NO_MATCH:
        return 0.0, recorded
    chosen = data.edges[np.uint64(edge)]
    for end in range(len(chosen["ends"])):
        if chosen["needs"][end]:
            leave(items, copy, oldest(items, copy, chosen["ends"][end]))
    return chosen["reward"], recorded


@helper
def _queue_cost(items: WaitingItems, data: _MarketData, copy: int) -> float:
    total = 0.0
    for item_class in range(len(data.classes)):
        total += data.classes[item_class]["cost"] * items.counts[copy, item_class]
    return total


@helper
def _advance(
    items: WaitingItems, data: _MarketData, copy: int, queue_cost: float, arrival: np.void, events: Array, recorded: int
) -> tuple[float, int]:
    """Advance to `arrival`, from queues of this c·Q. Returns the costs and losses, and the events recorded."""
    header = items.copies[copy]
    then = arrival["time"]
    # Charge every item for the whole time, and refund each one that abandons for the time after its deadline.
    cost = queue_cost * (then - header["now"])
    while items.soonest[copy, 1] <= then:
        deadline = items.soonest[copy, 1]
        item_class = leave(items, copy, next_to_abandon(items, copy))
        prices = data.classes[np.uint64(item_class)]
        cost += prices["loss"] - prices["cost"] * (then - deadline)
        recorded = _record(events, recorded, deadline, copy, item_class, -1, NO_MATCH)
    header["now"] = then
    if arrival["item_class"] != END_OF_LOG:
        join(items, copy, arrival["item_class"], arrival["deadline"])
    return cost, recorded


@helper
def _is_feasible(counts: Array, copy: int, edge: np.void) -> bool:
    feasible = True
    for end in range(len(edge["ends"])):  # No early return, which would be a branch to mispredict.
        feasible &= counts[copy, np.uint32(edge["ends"][end])] >= edge["needs"][end]
    return feasible


@helper
def _write_observations(counts: Array, data: _MarketData, observations: Array, masks: Array) -> None:
    """The copies are the inner loops, because they are many and the classes may be few."""
    for item_class in range(counts.shape[1]):
        for copy in range(len(counts)):
            observations[copy, item_class] = min(counts[copy, item_class], MAX_COUNT)
    for copy in range(len(counts)):
        masks[copy, 0] = 1
    for edge in range(len(data.edges)):
        record = data.edges[edge]
        for copy in range(len(counts)):
            masks[copy, edge + 1] = _is_feasible(counts, copy, record)


@helper
def _phase(now: float, period: float) -> np.float32:
    """The fraction of the period that has passed. It is rounded as in an observation, so that rules decide alike."""
    return min(np.float32(now % period / period), _LAST_PHASE)


@jit
def _write_phases(copies: Array, period: float, observations: Array) -> None:
    for copy in range(len(copies)):
        observations[copy, observations.shape[1] - 1] = _phase(copies[copy]["now"], period)


@jit
def _observe(counts: Array, data: _MarketData, observations: Array, masks: Array) -> None:
    _write_observations(counts, data, observations, masks)


@jit
def _step(
    copies: Array,
    counts: Array,
    links: Array,
    soonest: Array,
    classes: Array,
    edges: Array,
    actions: Array,
    arrivals: Array,
    events: Array,
    outcomes: Array,
    observations: Array,
    masks: Array,
) -> tuple[int, bool]:
    """One step of every copy. Returns how many events are recorded, and whether any copy is full.

    The arrays come one by one, because Numba takes as long to unpack a named tuple as a single environment's step.
    """
    items = WaitingItems(copies, counts, links, soonest)
    data = _MarketData(classes, edges)
    recorded = 0
    full = False
    for copy in range(len(copies)):
        outcome = outcomes[copy]
        start = copies[copy]["now"]
        edge = actions[copy] - 1
        # Bitwise operators keep this free of branches. Waiting looks at edge 0, and ignores the answer.
        outcome["invalid"] = (edge != NO_MATCH) & ~_is_feasible(counts, copy, edges[np.uint64(max(edge, 0))])
        reward, recorded = _match(items, data, copy, NO_MATCH if outcome["invalid"] else edge, events, recorded)
        queue_cost = _queue_cost(items, data, copy)
        outcome["queue_cost"] = queue_cost
        cost, recorded = _advance(items, data, copy, queue_cost, arrivals[copy, 0], events, recorded)
        outcome["reward"] = reward - cost
        outcome["elapsed"] = copies[copy]["now"] - start
        full |= copies[copy]["free"] == NO_FREE_LINK
    _write_observations(counts, data, observations, masks)
    return recorded, full


@jit
def _advance_to_first_arrival(
    items: WaitingItems, data: _MarketData, copies: Array, arrivals: Array, events: Array
) -> int:
    recorded = 0
    for row in range(len(copies)):
        _, recorded = _advance(items, data, copies[row], 0.0, arrivals[row, 0], events, recorded)
    return recorded


@jit
def _fill_queues(items: WaitingItems, copy: int, item_classes: Array, deadlines: Array) -> None:
    for k in range(len(item_classes)):
        join(items, copy, item_classes[k], deadlines[k])


kernel: Kernel  # `specialised` binds it in each copy of `_run`.


@helper
def _show_tickets(items: WaitingItems, tickets: Array, first: int, last: int) -> None:
    """Show a rule the ticket of the oldest item of each class from `first` up to `last`, if it asks for tickets."""
    for item_class in range(first, min(last, len(tickets))):
        tickets[item_class] = ticket_of(items, 0, oldest(items, 0, item_class))


@helper
def _show_tickets_of(items: WaitingItems, tickets: Array, edge: np.void) -> None:
    """The same for the classes of an edge."""
    for end in range(len(edge["ends"])):
        item_class = edge["ends"][end]
        tickets[item_class] = ticket_of(items, 0, oldest(items, 0, item_class))


@helper
def _restore_counts(counts: Array, edge: np.void) -> None:
    """Put back the items that a rule's kernel took out of the counts, since `_match` takes them out too."""
    for end in range(len(edge["ends"])):
        counts[np.uint32(edge["ends"][end])] += edge["needs"][end] > 0


def _run(
    items: WaitingItems,
    data: _MarketData,
    arrivals: Array,
    period: float,
    parameters: object,
    view: View,
    chosen: Array,
    events: Array,
) -> tuple[int, int, float, int]:
    """Let the rule's kernel decide after each arrival of copy 0, until the arrivals end or the copy is full.

    Returns the number of arrivals that are done (or `_REFUSED`), the number of events recorded, and the two fields of
    `RunTotals`. Those two are meaningful only when no trace is recorded: they need a pass over every class in each
    step, which a recorded run is spared.
    """
    recorded = 0
    total = 0.0
    seen = 0
    counts = items.counts[0]
    _show_tickets(items, view.tickets, 0, len(counts))
    for step in range(len(arrivals)):
        if items.copies[0]["free"] == NO_FREE_LINK:
            return step, recorded, total, seen
        arrival = arrivals[step]
        some_abandon = items.soonest[0, 1] <= arrival["time"]
        queue_cost = 0.0 if len(events) else _queue_cost(items, data, 0)
        cost, recorded = _advance(items, data, 0, queue_cost, arrival, events, recorded)
        total -= cost
        new = arrival["item_class"]
        if new == END_OF_LOG:
            continue
        if not len(events):
            for item_class in range(len(counts)):
                seen += counts[item_class]
        # Unless an item abandoned, only the new item's class can have a new oldest item.
        first_changed = 0 if some_abandon else new
        last_changed = len(counts) if some_abandon else new + 1
        _show_tickets(items, view.tickets, first_changed, last_changed)
        if len(view.clock):
            view.clock[0] = _phase(items.copies[0]["now"], period)
        if len(view.newest):
            view.newest[0] = new
        chosen[0] = NO_MATCH
        matches = kernel(counts, chosen, parameters)  # noqa: F821
        if matches < 0:
            return _REFUSED, recorded, total, seen
        if matches:
            _restore_counts(counts, data.edges[np.uint64(chosen[0])])
        reward, recorded = _match(items, data, 0, chosen[0], events, recorded)
        total += reward
        if matches and len(view.tickets):
            _show_tickets_of(items, view.tickets, data.edges[np.uint64(chosen[0])])
    return len(arrivals), recorded, total, seen


@cache
def _run_loop_for(kernel: Kernel) -> Callable[..., tuple[int, int, float, int]]:
    return specialised(_run, kernel=kernel)


class RunTotals(NamedTuple):
    """The totals of a run that records no trace."""

    reward: float
    items_seen: int  # The number of items present, summed over the decisions.


class MarketEngine:
    """The waiting items of `copies` copies of a market. `restart` must come first.

    Attributes:
        outcomes: Each copy's `OUTCOME` of the last step. The next step overwrites it, and the next two arrays.
        observations: Each copy's observation after the last step.
        masks: Each copy's action mask after the last step.
        everyone: The numbers of all the copies.
        tape: The trace: None, or a list that gets an array of `EVENT` from each call. A restart empties it or, once
            a log has ended, sets it to None.
    """

    def __init__(self, market: Market, source: ArrivalSource, copies: int = 1) -> None:
        self.market = market
        self.source = source
        self.trace: list[Array] | None = None
        self._period = market.period or 0.0
        self.all_copies = np.arange(copies)
        self._items = waiting.no_items(copies, len(market.classes))
        classes = np.empty(len(market.classes), [("cost", "f8"), ("loss", "f8")])
        classes["cost"] = market.costs
        classes["loss"] = market.losses
        width = market.ends.shape[1:]
        edges = np.empty(len(market.edges), [("reward", "f8"), ("ends", "i4", width), ("needs", "i4", width)])
        edges["reward"] = market.rewards
        edges["ends"] = market.ends
        edges["needs"] = market.graph.needs
        self._data = _MarketData(classes, edges)
        self.outcomes = np.zeros(copies, OUTCOME)
        observation_size = len(classes) + 1 if self._period else len(classes)
        self.observations = np.zeros((copies, observation_size), np.float32)
        self.masks = np.zeros((copies, len(edges) + 1), np.int8)

    @property
    def counts(self) -> Array:
        """The queues, as (copies, classes). The array is the engine's own."""
        return self._items.counts

    @property
    def newest(self) -> Array:
        """The class of each copy's latest item."""
        return self._items.copies["newest"]

    @property
    def phases(self) -> Array | None:
        """The phase of each copy at the last `step` or `observe`, or None in a market with no period."""
        return self.observations[:, -1].copy() if self._period else None

    def restart(self, copies: Array, queues: Array | None = None, phases: Array | None = None) -> None:
        """Start these copies afresh: empty, or each with a row of `queues`, whose patience starts now.

        They start at time 0, at these `phases`, or where a log does.
        """
        ended = self.source.ended.any()
        starts = self.source.restart(copies, None if phases is None else phases * self._period)
        if ended:
            self.trace = None
        elif self.trace:
            self.trace.clear()
        waiting.clear(self._items, copies)
        self._items.copies["now"][copies] = starts
        if queues is None:
            return
        for copy, queue in zip(copies.tolist(), queues, strict=False):
            item_classes = np.repeat(np.arange(len(queue)), queue)
            while waiting.capacity_of(self._items) <= len(item_classes):
                self._items = waiting.doubled(self._items)
            uniforms = draw_uniforms(self.source.uniforms, copy, len(item_classes))
            waits = self.market.patience_distribution.waits(item_classes, uniforms)
            _fill_queues(self._items, copy, item_classes, self._items.copies["now"][copy] + waits)

    def advance(self, copies: Array) -> None:
        """Go on to the first arrival of copies that have just restarted."""
        events = self._event_buffer(0)
        recorded = _advance_to_first_arrival(self._items, self._data, copies, self.source.take(copies, 1), events)
        self._finish(events, recorded, full=bool((self._items.copies["free"] == NO_FREE_LINK).any()))
        if self._period:
            _write_phases(self._items.copies, self._period, self.observations)

    def step(self, actions: Array) -> None:
        """Each copy takes its action, as an environment numbers them, and goes on to its next arrival.

        Action e + 1 matches edge e. Action 0 waits, and so does one that is infeasible.
        """
        arrivals = self.source.take(self.all_copies, 1)
        events = _NO_EVENTS if self.trace is None else self._event_buffer(len(actions))
        recorded, full = _step(
            *self._items, *self._data, actions, arrivals, events, self.outcomes, self.observations, self.masks
        )
        if full or recorded:
            self._finish(events, recorded, full)
        if self._period:
            _write_phases(self._items.copies, self._period, self.observations)

    def observe(self) -> tuple[Array, Array]:
        """The observations as an environment shows them, and the masks of the feasible actions."""
        _observe(self.counts, self._data, self.observations, self.masks)
        if self._period:
            _write_phases(self._items.copies, self._period, self.observations)
        return self.observations.copy(), self.masks.copy()

    def run(self, rule: KernelRule, steps: int) -> RunTotals:
        """In the first copy, go on to each of the next arrivals, and let `rule` decide after it."""
        (arrivals,) = self.source.take(self.all_copies[:1], steps)
        chosen = np.empty(1, np.int64)
        loop = _run_loop_for(rule.kernel)
        totals = RunTotals(0.0, 0)
        rule.view.newest[1:] = 0  # The queues may have changed since the kernel made its notes.
        while len(arrivals):
            events = self._event_buffer(2 * len(arrivals))  # Each item arrives, and may abandon.
            done, recorded, reward, seen = loop(
                self._items,
                self._data,
                arrivals,
                self._period,
                rule.parameters,
                rule.view,
                chosen,
                events,
            )
            if done == _REFUSED:
                raise PolicyError(rule.refusal)
            self._finish(events, recorded, full=self._items.copies["free"][0] == NO_FREE_LINK)
            totals = RunTotals(totals.reward + reward, totals.items_seen + seen)
            arrivals = arrivals[done:]
        rule.view.newest[:1] = len(self.market.classes)  # Outside a run, the newest class is unknown.
        return totals

    def _event_buffer(self, new_events: int) -> Array:
        """Room for this many events, and for the abandonment of every item that waits now."""
        return _NO_EVENTS if self.trace is None else np.empty(new_events + int(self.counts.sum()), EVENT)

    def _finish(self, events: Array, recorded: int, full: bool) -> None:
        """After a kernel: make room if a copy is full, and add the new events to the trace."""
        if full:
            self._items = waiting.doubled(self._items)
        if self.trace is not None:
            events.resize(recorded, refcheck=False)  # Gives back the room that was not needed, without a copy.
            self.trace.append(events)


def poisson_engine(market: Market, generators: list[np.random.Generator], queues: Array) -> MarketEngine:
    """An engine on Poisson arrivals. Each generator drives one copy, from a row of `queues` and a typical phase."""
    phases = typical_phases(market, generators)
    source = arrival_source(market, None, fastest_uniforms(generators), len(queues))
    engine = MarketEngine(market, source, len(queues))
    engine.restart(engine.all_copies, queues, phases)
    return engine


def joined_events(trace: list[Array]) -> Array:
    """The events of a trace, as one array."""
    if len(trace) == 1:
        return trace[0]
    # Joining the bytes is many times quicker than NumPy's concatenation of small structured arrays.
    return np.frombuffer(bytearray().join(entry.tobytes() for entry in trace), EVENT)


def take_events(trace: list[Array]) -> Array:
    """Empty a trace, and return its events as one array."""
    events = joined_events(trace)
    trace.clear()
    return events
