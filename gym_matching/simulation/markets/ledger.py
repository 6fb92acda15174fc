"""Adding up the events of one copy of a market, by class and by edge, with the times that they really took."""

from typing import NamedTuple

import numpy as np

from gym_matching.model import Market
from gym_matching.support import Array
from gym_matching.support.jit import jit


class Batches(NamedTuple):
    """With one row for each batch of events. `times` and `queues` have one more, for the start."""

    times: Array
    queues: Array
    waited: Array  # The integral of each queue.
    arrivals: Array
    losses: Array
    matches: Array


class Extremes(NamedTuple):
    """Of some events."""

    floor: int  # The least total of the items that cannot leave.
    shrank: bool  # Whether that total ever fell.
    crowded: int  # The decisions that were made with more than the ledger's `most_items` present.


@jit
def _add_up(
    events: Array, borders: Array, ends: Array, stays: Array, most_items: int, sums: Batches
) -> tuple[int, bool, int]:
    """An item that comes adds the rest of its batch to the waiting, and one that goes takes that off."""
    present, staying = 0, 0
    for kind in range(len(stays)):
        present += sums.queues[0, kind]
        staying += sums.queues[0, kind] * stays[kind]
    floor, shrank, crowded = staying, False, 0
    for batch in range(len(borders) - 1):
        end = sums.times[batch + 1]
        queue, waited = sums.queues[batch + 1], sums.waited[batch]
        for kind in range(len(stays)):
            queue[kind] = sums.queues[batch, kind]
            waited[kind] = queue[kind] * (end - sums.times[batch])
        for row in range(borders[batch], borders[batch + 1]):
            event = events[row]
            kind, change, edge = event["kind"], event["change"], event["edge"]
            stayed = staying
            queue[kind] += change
            waited[kind] += change * (end - event["time"])
            present += change
            staying += change * stays[kind]
            sums.arrivals[batch, kind] += change > 0
            sums.losses[batch, kind] += change < 0
            crowded += (change > 0) & (present > most_items)
            if edge >= 0:
                sums.matches[batch, edge] += 1
                for taken in ends[edge]:
                    queue[taken] -= 1
                    waited[taken] -= end - event["time"]
                    present -= 1
                    staying -= stays[taken]
            floor = min(floor, staying)
            shrank |= staying < stayed
    return floor, shrank, crowded


class Ledger:
    """Time runs from its first event, at which `queue` waits."""

    def __init__(self, market: Market, queue: Array, most_items: int) -> None:
        self.queue = queue.astype(np.int64)
        self._market, self._most_items = market, most_items
        self._stays = np.isinf(market.patience).astype(np.int64)
        self._now: float | None = None

    def add(self, events: Array, batches: int = 1) -> tuple[Batches, Extremes]:
        """The next events, of which there are at least `batches`."""
        borders = np.arange(batches + 1) * len(events) // batches
        start = events["time"][0] if self._now is None else self._now
        by_class = batches, len(self.queue)
        sums = Batches(
            times=np.r_[start, events["time"][borders[1:] - 1]],
            queues=np.tile(self.queue, (batches + 1, 1)),
            waited=np.empty(by_class),
            arrivals=np.zeros(by_class, np.int64),
            losses=np.zeros(by_class, np.int64),
            matches=np.zeros((batches, len(self._market.edges)), np.int64),
        )
        extremes = Extremes(*_add_up(events, borders, self._market.ends, self._stays, self._most_items, sums))
        self.queue, self._now = sums.queues[-1].copy(), float(sums.times[-1])
        return sums, extremes
