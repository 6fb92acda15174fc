"""A market item by item, in plain Python. `simulation/markets/book.py` is its compiled twin."""

import math
from bisect import bisect_right
from collections import deque
from heapq import heappop, heappush
from operator import mul
from typing import Any

import numpy as np

from gym_matching.model import Market
from gym_matching.model.log import ArrivalLog


class Floor:
    """Between calls, an item has just arrived, and the controller has yet to decide.

    Attributes:
        counts: The queues, with the new item.
        newest: Its class.
        queue_cost: c·Q of what the last decision left.
        tape: None, or a list that gets (class, ±1, edge or −1) for each decided arrival and each departure.
    """

    def __init__(self, market: Market, log: ArrivalLog | None = None) -> None:
        self.market, self.log, law = market, log, market.dynamics
        self._costs, self._losses, self._patience = (
            market.costs.tolist(),
            market.losses.tolist(),
            market.patience.tolist(),
        )
        self._rewards, self._ends, self._rate = market.rewards.tolist(), market.ends.tolist(), float(market.rates.sum())
        self._arriving, self._cumulative = law.arriving.tolist(), law.cumulative.tolist()
        self.counts: list[int] = []
        self.truncates = True  # `replay` counts the rows itself.
        self.tape: list[tuple[int, int, int]] | None = None

    def reset(self, rng: np.random.Generator, state: list[int] | None = None, arrive: bool = True) -> None:
        """The items of `state` draw their patience now."""
        self.counts, self.tape, self.now, self._row, self.newest = [0] * len(self._costs), None, 0.0, 0, 0
        self._lines: list[deque[list[Any]]] = [deque() for _ in self.counts]
        self._deadlines: list[list[Any]] = []  # A heap of items, each [deadline, ticket, class, whether it waits].
        self._tickets, self._schedule = (
            0,
            self.log.schedule(self.market, rng.random(len(self.log))) if self.log else None,
        )
        held = np.repeat(np.arange(len(self.counts)), state or 0)
        for item, wait in zip(
            held.tolist(), self.market.dynamics.waits(held, rng.random(len(held))).tolist(), strict=True
        ):
            self._enter(item, wait)
        self.queue_cost: float = sum(map(mul, self._costs, self.counts))
        if arrive:
            self._advance(rng)

    @property
    def at_last_row(self) -> bool:
        return self._schedule is not None and self._row >= len(self._schedule.times)

    @property
    def ends_episode(self) -> bool:
        return self._schedule is not None and self.truncates and self.at_last_row

    def step(self, edge: int, rng: np.random.Generator) -> tuple[float, float]:
        """Match on an edge that fits, or on −1, and go on to the next arrival. Returns the reward and the time."""
        reward, start = 0.0, self.now
        if self.tape is not None:
            self.tape.append((self.newest, 1, edge))
        if edge >= 0:
            reward = self._rewards[edge]
            for item in self._ends[edge]:
                line = self._lines[item]
                while not line[0][3]:
                    line.popleft()
                line.popleft()[3] = False
                self.counts[item] -= 1
        return reward - self._advance(rng), self.now - start

    def _enter(self, item: int, deadline: float) -> None:
        self._lines[item].append(entry := [deadline, self._tickets, item, True])
        self._tickets, self.newest = self._tickets + 1, item
        self.counts[item] += 1
        if deadline < math.inf:
            heappush(self._deadlines, entry)

    def _advance(self, rng: np.random.Generator) -> float:
        """Returns the holding costs and losses on the way. After a log's last row, no time passes."""
        if self._schedule is None:
            gap, pick, stay = rng.random(3).tolist()
            new, then = self._arriving[bisect_right(self._cumulative, pick)], self.now - math.log1p(-gap) / self._rate
            deadline = then - math.log1p(-(stay or 1e-300)) * self._patience[new]
        elif self.at_last_row:
            then, new, deadline = self.now, -1, 0.0
        else:
            then, new, deadline = (column.item(self._row) for column in self._schedule)
            self._row += 1
        self.queue_cost = sum(map(mul, self._costs, self.counts))
        cost, deadlines = self.queue_cost * (then - self.now), self._deadlines
        while deadlines and deadlines[0][0] <= then:
            left, _, item, waits = entry = heappop(deadlines)
            if waits:
                entry[3], line = False, self._lines[item]
                self.counts[item] -= 1
                cost += self._losses[item] - self._costs[item] * (then - left)
                while line and not line[0][3]:
                    line.popleft()
                if self.tape is not None and self._patience[item]:
                    self.tape.append((item, -1, -1))
        self.now = then
        if new >= 0:
            self._enter(new, deadline)
        return cost
