"""First come, first served, in a market."""

from typing import Any

import numpy as np

from gym_matching.lookup import ModelLike, as_market
from gym_matching.policy.base import Seed
from gym_matching.policy.compiled import CompiledPolicy, Rule, StateRule, View
from gym_matching.policy.edge_lists import SETTLED, EdgeLists, candidates, edge_lists, finish_with, is_feasible
from gym_matching.support import Array
from gym_matching.support.jit import helper

_NEVER = 2**62


@helper
def _match(x: Array, chosen: Array, parameters: tuple[EdgeLists, Array]) -> int:
    """The fitting edge with the oldest item."""
    (lists, tickets) = parameters
    best = -1
    oldest = _NEVER
    first, end = candidates(lists, lists.newest[SETTLED])
    for place in range(first, end):
        entry = lists.entries[np.uint64(place)]
        ticket = _NEVER
        for k in range(len(entry["ends"])):
            ticket = min(ticket, tickets[entry["ends"][k]])
        ticket = ticket if is_feasible(x, entry) else _NEVER
        best = place if ticket < oldest else best
        oldest = min(ticket, oldest)
    return finish_with(x, chosen, lists, best)


class MarketFCFS(CompiledPolicy):
    """Each new item takes the oldest compatible waiting item.

    `evaluate` and `replay` show it the true ages. An environment shows only counts, so there it keeps ages of its own
    for each row of a batch. When a queue has shrunk, it strikes out items by their chance of leaving at
    their age, which it counts in arrivals.
    """

    name = "fcfs"
    deterministic = False

    def __init__(self, model: ModelLike) -> None:
        super().__init__(market := as_market(model, self.name))
        self.powers: list[float] = market.patience_distribution.powers.tolist()
        self.reset(0)

    def reset(self, seed: Seed = None) -> None:
        self.lines: dict[int, list[list[int]]] = {}
        self.clock = 0
        self.rng = np.random.default_rng(seed or 0)

    def likely_leaver(self, line: list[int], power: float) -> int:
        """A Weibull law's hazard is its age to the power shape − 1. With a fixed patience, the oldest leaves."""
        if power in (0, 1):
            return int(self.rng.integers(len(line))) if power else 0
        ages = self.clock - np.array(line)
        return int(np.argmax((1 / power - 1) * np.log(ages) + self.rng.gumbel(size=len(line))))

    def rule(self) -> Rule:
        rule: Any = _ByAge(self)
        return rule


class _ByAge:
    kernel = staticmethod(_match)
    refusal = ""

    def __init__(self, policy: MarketFCFS) -> None:
        self.policy = policy
        lists = edge_lists(policy.model.graph)
        tickets = np.zeros(len(policy.model.classes), np.int64)
        self.view = View(tickets, newest=lists.newest)
        self.parameters = lists, tickets

    def choose(self, states: Array, first_row: int = 0, phases: Array | None = None) -> Array:
        policy = self.policy
        edges = np.full((len(states), 1), -1)
        policy.clock += 1
        for row, state in enumerate(states):
            lines = policy.lines.setdefault(first_row + row, [[] for _ in state])
            for line, count, power in zip(lines, state.tolist(), policy.powers, strict=True):
                while len(line) > count:
                    del line[policy.likely_leaver(line, power)]
                line += [policy.clock] * (count - len(line))
            self.view.tickets[:] = [line[0] if line else 0 for line in lines]
            edges[row] = StateRule(policy.model.graph, _match, self.parameters).choose(state[None])
            for end in policy.model.graph.members[edges[row, 0]] if edges[row, 0] >= 0 else ():
                del lines[end][0]
        return edges
