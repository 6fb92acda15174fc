"""Adding up the events of one copy of a market, by class and by edge, with the times that they really took."""

from typing import NamedTuple

import numpy as np

from gym_matching.model import Market
from gym_matching.simulation.lengths import LengthTimes
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

_FIRST_LENGTHS = 32  # The queue lengths that the table of times has room for at first, in each class.
_WIDENING = 4  # A class's room grows by this factor when its queue reaches the last length.


class Batches(NamedTuple):
    """Sums with one row for each batch of events. `times` and `queues` have one more, for the start."""

    times: Array
    queues: Array
    waited: Array  # The integral of each queue.
    arrivals: Array
    losses: Array
    matches: Array


class Extremes(NamedTuple):
    """What the stability test and the safeguard's note need to know of some events."""

    floor: int  # The least total of the items that never abandon.
    shrank: bool  # Whether that total ever fell.
    above_limit: int  # The decisions that were made with more than the ledger's `most_items` present.


class _Lengths(NamedTuple):
    times: Array  # As in `LengthTimes`. The last length of a class takes any longer one too.
    starts: Array
    since: Array  # When each queue last changed.


@helper
def _note_length(lengths: _Lengths, kind: int, length: int, until: float) -> None:
    own = np.uint64(kind)
    cell = min(lengths.starts[own] + length, lengths.starts[own + np.uint64(1)] - 1)
    lengths.times[np.uint64(cell)] += until - lengths.since[own]
    lengths.since[own] = until


@jit
def _add_up(
    events: Array, borders: Array, edges: Array, stays: Array, most_items: int, sums: Batches, lengths: _Lengths
) -> tuple[int, bool, int]:
    """Fill in `sums` and `lengths`, and return the fields of `Extremes`.

    An item that comes adds the rest of its batch's time to the waiting, and one that goes takes that off. The counters
    add up comparisons and products, which spares this hot loop the branches that random events would make costly.
    """
    present = 0
    staying = 0
    for kind in range(len(stays)):
        present += sums.queues[0, kind]
        staying += sums.queues[0, kind] * stays[kind]
    floor = staying
    shrank = False
    above_limit = 0
    for batch in range(len(borders) - 1):
        end = sums.times[batch + 1]
        queue = sums.queues[batch + 1]
        waited = sums.waited[batch]
        for kind in range(len(stays)):
            queue[kind] = sums.queues[batch, kind]
            waited[kind] = queue[kind] * (end - sums.times[batch])
        for row in range(borders[batch], borders[batch + 1]):
            event = events[np.uint64(row)]
            own = np.uint32(event["item_class"])
            change = event["change"]
            now = event["time"]
            stayed = staying
            _note_length(lengths, event["item_class"], queue[own], now)
            queue[own] += change
            waited[own] += change * (end - now)
            present += change
            staying += change * stays[own]
            sums.arrivals[batch, own] += change > 0
            sums.losses[batch, own] += change < 0
            above_limit += (change > 0) & (present > most_items)
            # With no match, the padding that comes before the edges takes nothing. That spares a branch.
            number = np.uint32(event["edge"] + 1)
            edge = edges[number]
            sums.matches[batch, number] += 1
            for place in range(len(edge["ends"])):
                taken = edge["ends"][place]
                count = edge["taken"][place]
                _note_length(lengths, taken, queue[taken], now)
                queue[taken] -= count
                waited[taken] -= count * (end - now)
                present -= count
                staying -= count * stays[taken]
            floor = min(floor, staying)
            shrank |= staying < stayed
    for kind in range(len(stays)):
        _note_length(lengths, kind, sums.queues[-1, kind], sums.times[-1])
    return floor, shrank, above_limit


class Ledger:
    """Adds up successive events. Time runs from the first of them, at which the items in `queue` are waiting.

    Attributes:
        lengths: The time that each class spent at each queue length, during the last events that were added.
    """

    def __init__(self, market: Market, queue: Array, most_items: int) -> None:
        self.queue = queue.astype(np.int64)
        self._most_items = most_items
        self._stays = np.isinf(market.patience).astype(np.int64)
        width = market.ends.shape[1:]
        self._edges = np.zeros(1 + len(market.edges), [("ends", "u4", width), ("taken", "i4", width)])
        self._edges["ends"][1:] = market.ends
        self._edges["taken"][1:] = market.graph.needs > 0
        self._now: float | None = None
        self.lengths = LengthTimes.zeros(self.queue + _FIRST_LENGTHS)

    def add(self, events: Array, batches: int = 1) -> tuple[Batches, Extremes]:
        """Add up the next events in this many batches. There must be at least one event for each."""
        borders = np.arange(batches + 1) * len(events) // batches
        start = events["time"][0] if self._now is None else self._now
        by_class = batches, len(self.queue)
        sums = Batches(
            times=np.r_[start, events["time"][borders[1:] - 1]],
            queues=np.tile(self.queue, (batches + 1, 1)),
            waited=np.empty(by_class),
            arrivals=np.zeros(by_class, np.int64),
            losses=np.zeros(by_class, np.int64),
            matches=np.zeros((batches, len(self._edges)), np.int64),
        )
        starts = self.lengths.starts
        lengths = _Lengths(np.zeros(starts[-1]), starts, np.full(len(self.queue), start))
        extremes = Extremes(*_add_up(events, borders, self._edges, self._stays, self._most_items, sums, lengths))
        overflowed = lengths.times[starts[1:] - 1] > 0
        if overflowed.any():
            self.lengths = LengthTimes.zeros(self.lengths.widths * np.where(overflowed, _WIDENING, 1))
            return self.add(events, batches)
        self.queue = sums.queues[-1].copy()
        self._now = float(sums.times[-1])
        self.lengths = LengthTimes(lengths.times, starts)
        return sums._replace(matches=sums.matches[:, 1:]), extremes
