"""First come, first served, in a market."""

from typing import Any

import numpy as np

from gym_matching.files.lookup import ModelLike, as_market
from gym_matching.policy.base import Seed
from gym_matching.policy.compiled import NO_CLOCK, CompiledPolicy, Rule
from gym_matching.support import Array
from gym_matching.support.jit import helper


@helper
def _match(x: Array, chosen: Array, parameters: tuple[Array, Array]) -> int:
    (ends, tickets), oldest = parameters, -1
    for edge in range(len(ends)):
        d, s = ends[edge, 0], ends[edge, 1]
        if x[d] > 0 and x[s] > 0 and (oldest < 0 or min(tickets[d], tickets[s]) < oldest):
            chosen[0], oldest = edge, min(tickets[d], tickets[s])
    for end in ends[max(chosen[0], 0), : 2 * (oldest >= 0)]:
        x[end] -= 1
    return int(oldest >= 0)


class MarketFCFS(CompiledPolicy):
    """Each new item takes the oldest compatible waiting item.

    `evaluate` and `replay` show it the true ages. An environment shows only counts, so there it keeps ages of its own
    for each row of a batch. When a queue has shrunk, it strikes out items by their chance of leaving at
    their age, which it counts in arrivals.
    """

    name, deterministic = "fcfs", False

    def __init__(self, model: ModelLike) -> None:
        super().__init__(market := as_market(model, self.name))
        self.powers: list[float] = market.patience_law.powers.tolist()
        self.reset(0)

    def reset(self, seed: Seed = None) -> None:
        self.lines: dict[int, list[list[int]]] = {}
        self.clock, self.rng = 0, np.random.default_rng(seed or 0)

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
    kernel, refusal, clock = staticmethod(_match), "", NO_CLOCK

    def __init__(self, policy: MarketFCFS) -> None:
        self.policy = policy
        self.tickets = np.empty(len(policy.model.classes), np.int64)
        self.parameters = policy.model.graph.ends, self.tickets

    def choose(self, states: Array, first_row: int = 0, phases: Array | None = None) -> Array:
        policy, ends, edges = self.policy, self.parameters[0], np.full((len(states), 1), -1)
        policy.clock += 1
        for row, state in enumerate(states):
            lines = policy.lines.setdefault(first_row + row, [[] for _ in state])
            for line, count, power in zip(lines, state.tolist(), policy.powers, strict=True):
                while len(line) > count:
                    del line[policy.likely_leaver(line, power)]
                line += [policy.clock] * (count - len(line))
            ages = np.array([line[0] if line else np.inf for line in lines])[ends]
            if np.isfinite(ages := np.where(np.isfinite(ages).all(axis=1), ages.min(axis=1), np.inf)).any():
                edges[row] = ages.argmin()
                for end in ends[ages.argmin()]:
                    del lines[end][0]
        return edges
