"""A market item by item. The environments, `evaluate`, `replay` and the search over thresholds all run on this.

It has two operations: `_match` on an edge, and `_advance` to the next arrival. An environment's step does them in that
order, with its caller's decision. A compiled rule's run does them in the other, and decides in between.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gym_matching.engine import waiting as line_kernels
from gym_matching.engine.waiting import FULL, Lines, join, leave, next_to_give_up, oldest, ticket_of
from gym_matching.engine.sources import NOBODY, Source, draw, quickest_uniforms, source_of, typical_phases
from gym_matching.errors import PolicyError
from gym_matching.model import Market
from gym_matching.model.states import MAX_COUNT
from gym_matching.policy.compiled import Kernel, KernelRule, View
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit, specialised

NO_MATCH = -1
EVENT = np.dtype([("time", "f8"), ("copy", "i4"), ("kind", "i4"), ("change", "i4"), ("edge", "i4")])
"""An arrival (+1) with the match that followed it, or an item that gave up (−1)."""
OUTCOME = np.dtype([("reward", "f8"), ("elapsed", "f8"), ("queue_cost", "f8"), ("invalid", "?")], align=True)
"""Of a step: the match's reward less the costs until the next arrival, that time, c·Q of what the match left, and
whether the action was masked."""
_NO_EVENTS = np.empty(0, EVENT)
_REFUSED = -1
_LAST_PHASE = np.nextafter(np.float32(1), np.float32(0))


class _Terms(NamedTuple):
    classes: Array  # Each one's cost and loss.
    edges: Array  # Each one's `reward`, `ends` and `needs`.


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
    chosen = terms.edges[np.uint64(edge)]
    for end in range(len(chosen["ends"])):
        if chosen["needs"][end]:
            leave(lines, copy, oldest(lines, copy, chosen["ends"][end]))
    return chosen["reward"], noted


@helper
def _queue_cost(lines: Lines, terms: _Terms, copy: int) -> float:
    total = 0.0
    for kind in range(len(terms.classes)):
        total += terms.classes[kind]["cost"] * lines.counts[copy, kind]
    return total


@helper
def _advance(
    lines: Lines, terms: _Terms, copy: int, queue_cost: float, arrival: Any, events: Array, noted: int
) -> tuple[float, int]:
    """Go on to `arrival`, from queues of this c·Q. Returns the costs and losses on the way, and the events noted."""
    own = lines.copies[copy]
    then = arrival["time"]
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
    return cost, noted


@helper
def _fits(counts: Array, copy: int, edge: Any) -> bool:
    fits = True
    for end in range(len(edge["ends"])):
        fits &= counts[copy, np.uint32(edge["ends"][end])] >= edge["needs"][end]
    return fits


@helper
def _write_view(counts: Array, terms: _Terms, observations: Array, masks: Array) -> None:
    """The copies are the inner loops, because they are many and the classes may be few."""
    for kind in range(counts.shape[1]):
        for copy in range(len(counts)):
            observations[copy, kind] = min(counts[copy, kind], MAX_COUNT)
    for copy in range(len(counts)):
        masks[copy, 0] = 1
    for edge in range(len(terms.edges)):
        own = terms.edges[edge]
        for copy in range(len(counts)):
            masks[copy, edge + 1] = _fits(counts, copy, own)


@helper
def _phase(now: float, period: float) -> np.float32:
    """As an observation holds it, so that a rule decides alike in an environment and here."""
    return min(np.float32(now % period / period), _LAST_PHASE)


@jit
def _write_phases(copies: Array, period: float, observations: Array) -> None:
    for copy in range(len(copies)):
        observations[copy, observations.shape[1] - 1] = _phase(copies[copy]["now"], period)


@jit
def _observe(counts: Array, terms: _Terms, observations: Array, masks: Array) -> None:
    _write_view(counts, terms, observations, masks)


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
    """Returns how many events are noted, and whether any copy has run out of slots.

    The arrays come one by one, because unpacking a named tuple would take a single environment's whole step.
    """
    lines = Lines(copies, counts, links, soonest)
    terms = _Terms(classes, edges)
    noted = 0
    full = False
    for copy in range(len(copies)):
        outcome = outcomes[copy]
        start = copies[copy]["now"]
        edge = actions[copy] - 1
        outcome["invalid"] = (edge != NO_MATCH) & ~_fits(counts, copy, edges[np.uint64(max(edge, 0))])
        reward, noted = _match(lines, terms, copy, NO_MATCH if outcome["invalid"] else edge, events, noted)
        queue_cost = outcome["queue_cost"] = _queue_cost(lines, terms, copy)
        cost, noted = _advance(lines, terms, copy, queue_cost, arrivals[copy, 0], events, noted)
        outcome["reward"] = reward - cost
        outcome["elapsed"] = copies[copy]["now"] - start
        full |= copies[copy]["free"] == FULL
    _write_view(counts, terms, observations, masks)
    return noted, full


@jit
def _begin(lines: Lines, terms: _Terms, copies: Array, arrivals: Array, events: Array) -> int:
    noted = 0
    for row in range(len(copies)):
        _, noted = _advance(lines, terms, copies[row], 0.0, arrivals[row, 0], events, noted)
    return noted


@jit
def _hold(lines: Lines, copy: int, kinds: Array, deadlines: Array) -> None:
    for k in range(len(kinds)):
        join(lines, copy, kinds[k], deadlines[k])


kernel: Kernel  # `specialised` binds it in each copy of `_run`.


@helper
def _show_tickets(lines: Lines, tickets: Array, first: int, last: int) -> None:
    for kind in range(first, min(last, len(tickets))):
        tickets[kind] = ticket_of(lines, 0, oldest(lines, 0, kind))


@helper
def _show_tickets_of(lines: Lines, tickets: Array, edge: Any) -> None:
    for end in range(len(edge["ends"])):
        kind = edge["ends"][end]
        tickets[kind] = ticket_of(lines, 0, oldest(lines, 0, kind))


@helper
def _give_back(counts: Array, edge: Any) -> None:
    """A kernel takes its items out of the counts, which `_match` is to do."""
    for end in range(len(edge["ends"])):
        counts[np.uint32(edge["ends"][end])] += edge["needs"][end] > 0


def _run(
    lines: Lines,
    terms: _Terms,
    arrivals: Array,
    period: float,
    parameters: Any,
    view: View,
    chosen: Array,
    events: Array,
) -> tuple[int, int, float, int]:
    """Decide after each arrival of copy 0, until the slots run out.

    Returns the arrivals that are done or `_REFUSED`, and the events noted. Where nobody listens for events, it adds up
    the rewards and the items seen instead. Otherwise no step need look at every class.
    """
    noted = 0
    total = 0.0
    seen = 0
    counts = lines.counts[0]
    _show_tickets(lines, view.tickets, 0, len(counts))
    for step in range(len(arrivals)):
        if lines.copies[0]["free"] == FULL:
            return step, noted, total, seen
        arrival = arrivals[step]
        some_leave = lines.soonest[0, 1] <= arrival["time"]
        queue_cost = 0.0 if len(events) else _queue_cost(lines, terms, 0)
        cost, noted = _advance(lines, terms, 0, queue_cost, arrival, events, noted)
        total -= cost
        new = arrival["kind"]
        if new == NOBODY:
            continue
        for kind in range(0 if len(events) else len(counts)):
            seen += counts[kind]
        _show_tickets(lines, view.tickets, 0 if some_leave else new, len(counts) if some_leave else new + 1)
        if len(view.clock):
            view.clock[0] = _phase(lines.copies[0]["now"], period)
        if len(view.newest):
            view.newest[0] = new
        chosen[0] = NO_MATCH
        matches = kernel(counts, chosen, parameters)  # noqa: F821
        if matches < 0:
            return _REFUSED, noted, total, seen
        if matches:
            _give_back(counts, terms.edges[np.uint64(chosen[0])])
        reward, noted = _match(lines, terms, 0, chosen[0], events, noted)
        total += reward
        if matches and len(view.tickets):
            _show_tickets_of(lines, view.tickets, terms.edges[np.uint64(chosen[0])])
    return len(arrivals), noted, total, seen


@cache
def _run_of(kernel: Kernel) -> Callable[..., tuple[int, int, float, int]]:
    return specialised(_run, kernel=kernel)


class Totals(NamedTuple):
    """Of a run with no tape."""

    reward: float
    items_seen: int  # The sum of the totals of the states in which the rule decided.


class MarketEngine:
    """The waiting items of `copies` copies of a market. `restart` must come first.

    Attributes:
        outcomes, observations, masks: Of the last step, for each copy. The next step overwrites them.
        tape: None, or a list that gets an array of `EVENT` from each call. A restart empties it or, once
            a log has ended, sets it to None.
    """

    def __init__(self, market: Market, source: Source, copies: int = 1) -> None:
        self.market = market
        self.source = source
        self.tape: list[Array] | None = None
        self._period = market.period or 0.0
        self.everyone = np.arange(copies)
        self._lines = line_kernels.empty_lines(copies, len(market.classes))
        classes = np.empty(len(market.classes), [("cost", "f8"), ("loss", "f8")])
        classes["cost"] = market.costs
        classes["loss"] = market.losses
        width = market.ends.shape[1:]
        edges = np.empty(len(market.edges), [("reward", "f8"), ("ends", "i4", width), ("needs", "i4", width)])
        edges["reward"] = market.rewards
        edges["ends"] = market.ends
        edges["needs"] = market.graph.needs
        self._terms = _Terms(classes, edges)
        self.outcomes = np.zeros(copies, OUTCOME)
        self.observations = np.zeros((copies, len(classes) + bool(self._period)), np.float32)
        self.masks = np.zeros((copies, len(edges) + 1), np.int8)

    @property
    def counts(self) -> Array:
        """The queues, as (copies, classes). The array is the engine's own."""
        return self._lines.counts

    @property
    def newest(self) -> Array:
        """The class of each copy's latest item."""
        return self._lines.copies["newest"]

    @property
    def phases(self) -> Array | None:
        """Of each copy at the last `step` or `observe`, in a market with a period."""
        return self.observations[:, -1].copy() if self._period else None

    def restart(self, copies: Array, queues: Array | None = None, phases: Array | None = None) -> None:
        """Start these copies afresh: empty, or each with a row of `queues`, whose patience starts now.

        They start at time 0, at these `phases`, or where a log does.
        """
        ended = self.source.ended.any()
        starts = self.source.restart(copies, None if phases is None else phases * self._period)
        if ended:
            self.tape = None
        elif self.tape:
            self.tape.clear()
        line_kernels.clear(self._lines, copies)
        self._lines.copies["now"][copies] = starts
        for copy, queue in zip(copies.tolist(), () if queues is None else queues, strict=False):
            kinds = np.repeat(np.arange(len(queue)), queue)
            while line_kernels.slot_count(self._lines) <= len(kinds):
                self._lines = line_kernels.doubled(self._lines)
            waits = self.market.patience_distribution.waits(kinds, draw(self.source.uniforms, copy, len(kinds)))
            _hold(self._lines, copy, kinds, self._lines.copies["now"][copy] + waits)

    def advance(self, copies: Array) -> None:
        """Go on to the first arrival of copies that have just restarted."""
        events = self._room_for(0)
        noted = _begin(self._lines, self._terms, copies, self.source.take(copies, 1), events)
        self._finish(events, noted, full=bool((self._lines.copies["free"] == FULL).any()))
        if self._period:
            _write_phases(self._lines.copies, self._period, self.observations)

    def step(self, actions: Array) -> None:
        """Each copy takes its action, as an environment numbers them, and goes on to its next arrival.

        Action e + 1 matches edge e. Action 0 waits, and so does one that does not fit.
        """
        arrivals = self.source.take(self.everyone, 1)
        events = _NO_EVENTS if self.tape is None else self._room_for(len(actions))
        noted, full = _step(
            *self._lines, *self._terms, actions, arrivals, events, self.outcomes, self.observations, self.masks
        )
        if full or noted:
            self._finish(events, noted, full)
        if self._period:
            _write_phases(self._lines.copies, self._period, self.observations)

    def observe(self) -> tuple[Array, Array]:
        """The counts as an environment shows them, and which actions fit."""
        _observe(self.counts, self._terms, self.observations, self.masks)
        if self._period:
            _write_phases(self._lines.copies, self._period, self.observations)
        return self.observations.copy(), self.masks.copy()

    def run(self, rule: KernelRule, steps: int) -> Totals:
        """In the first copy, go on to each of the next arrivals, and let `rule` decide after it."""
        (arrivals,) = self.source.take(self.everyone[:1], steps)
        chosen = np.empty(1, np.int64)
        loop = _run_of(rule.kernel)
        totals = Totals(0.0, 0)
        rule.view.newest[1:] = 0
        while len(arrivals):
            events = self._room_for(2 * len(arrivals))
            done, noted, reward, seen = loop(
                self._lines,
                self._terms,
                arrivals,
                self._period,
                rule.parameters,
                rule.view,
                chosen,
                events,
            )
            if done == _REFUSED:
                raise PolicyError(rule.refusal)
            self._finish(events, noted, full=self._lines.copies["free"][0] == FULL)
            totals = Totals(totals.reward + reward, totals.items_seen + seen)
            arrivals = arrivals[done:]
        rule.view.newest[:1] = len(self.market.classes)
        return totals

    def _room_for(self, new_events: int) -> Array:
        """Every item that waits may give up, too."""
        return _NO_EVENTS if self.tape is None else np.empty(new_events + int(self.counts.sum()), EVENT)

    def _finish(self, events: Array, noted: int, full: bool) -> None:
        if full:
            self._lines = line_kernels.doubled(self._lines)
        if self.tape is not None:
            events.resize(noted, refcheck=False)  # Gives back the room that was not needed, without a copy.
            self.tape.append(events)


def own_engine(market: Market, generators: list[np.random.Generator], queues: Array) -> MarketEngine:
    """One copy on the market's own arrivals for each generator, with a row of `queues`, at a typical hour."""
    phases = typical_phases(market, generators)
    engine = MarketEngine(market, source_of(market, None, quickest_uniforms(generators), len(queues)), len(queues))
    engine.restart(engine.everyone, queues, phases)
    return engine


def joined_events(tape: list[Array]) -> Array:
    """Joining the bytes is many times quicker than NumPy's concatenation of small structured arrays."""
    return tape[0] if len(tape) == 1 else np.frombuffer(bytearray().join(entry.tobytes() for entry in tape), EVENT)


def drain(tape: list[Array]) -> Array:
    events = joined_events(tape)
    tape.clear()
    return events
