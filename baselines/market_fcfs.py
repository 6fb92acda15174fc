"""First come, first served, in a market."""

import numpy as np

from gym_matching.lookup import ModelLike, as_market
from gym_matching.policy.base import Seed
from gym_matching.policy.compiled import CompiledPolicy, Rule, StateRule, View
from gym_matching.policy.edge_lists import SETTLED, EdgeLists, candidates, edge_lists, finish_with, is_feasible
from gym_matching.support import Array
from gym_matching.support.jit import helper

_NEVER = 2**62  # Later than any ticket.


@helper
def _match(x: Array, chosen: Array, parameters: tuple[EdgeLists, Array]) -> int:
    """Match the feasible edge that holds the oldest item."""
    lists, tickets = parameters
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
    """First come, first served in a market: each new item is matched with the oldest compatible waiting item.

    `evaluate` and `replay` show the policy the true ages. An environment shows only counts, so there the policy keeps
    ages of its own, counted in arrivals, for each row of a batch. When a queue has shrunk, it guesses which items
    abandoned from their chance of doing so at their age.

    Args:
        model: A `Market`, a scenario's name, a market file or an environment.

    Raises:
        ModelError: If `model` is not a market.

    Example:
        >>> import gym_matching as gm
        >>> gm.make_policy("fcfs", "Rides").name
        'fcfs'
    """

    name = "fcfs"
    deterministic = False

    def __init__(self, model: ModelLike) -> None:
        market = as_market(model, self.name)
        super().__init__(market)
        self._powers: list[float] = market.patience_distribution.powers.tolist()
        self.reset(0)

    def reset(self, seed: Seed = None) -> None:
        self._arrival_times: dict[int, list[list[int]]] = {}  # By row and class, oldest first.
        self._clock = 0
        self._rng = np.random.default_rng(seed or 0)

    def _guess_who_abandoned(self, arrival_times: list[int], power: float) -> int:
        """A position in one queue. `power` is 1/shape, and a Weibull hazard is the age to the power shape − 1."""
        if power == 0:  # With a fixed patience, the oldest leaves.
            return 0
        if power == 1:  # With exponential patience, age makes no difference.
            return int(self._rng.integers(len(arrival_times)))
        ages = self._clock - np.array(arrival_times)
        log_hazards = (1 / power - 1) * np.log(ages)
        return int(np.argmax(log_hazards + self._rng.gumbel(size=len(arrival_times))))

    def _arrival_times_in(self, row: int, state: Array) -> list[list[int]]:
        """Bring one row's arrival times up to date with its counts, and return them."""
        queues = self._arrival_times.setdefault(row, [[] for _ in state])
        for queue, count, power in zip(queues, state.tolist(), self._powers, strict=True):
            while len(queue) > count:
                del queue[self._guess_who_abandoned(queue, power)]
            while len(queue) < count:
                queue.append(self._clock)
        return queues

    def rule(self) -> Rule:
        return _OldestFirstRule(self)


class _OldestFirstRule:
    """The engine writes the true tickets into `view`. `choose` writes the policy's guesses there."""

    kernel = staticmethod(_match)
    refusal = ""

    def __init__(self, policy: MarketFCFS) -> None:
        self._policy = policy
        lists = edge_lists(policy.model.graph)
        tickets = np.zeros(len(policy.model.classes), np.int64)
        self.view = View(tickets, newest=lists.newest)
        self.parameters = lists, tickets

    def choose(self, states: Array, first_row: int = 0, phases: Array | None = None) -> Array:
        graph = self._policy.model.graph
        edges = np.full((len(states), 1), -1)
        self._policy._clock += 1
        for row, state in enumerate(states):
            queues = self._policy._arrival_times_in(first_row + row, state)
            self.view.tickets[:] = [queue[0] if queue else 0 for queue in queues]
            edges[row] = StateRule(graph, _match, self.parameters).choose(state[None])
            if edges[row, 0] >= 0:
                for member in graph.members[edges[row, 0]]:
                    del queues[member][0]
        return edges
