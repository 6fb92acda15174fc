"""What the policies that act on the two new items share.

Each new item looks for a partner among the items that were already waiting. The two match each other
only if neither finds one. The observation X does not say which items are new, so these policies
remember the queue that they left and take the difference.
"""

from typing import Any, NamedTuple

import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.lookup import ModelLike, as_slotted_model
from gym_matching.model import Model
from gym_matching.model.transition import add_arrival, remove_match
from gym_matching.policy.base import Seed
from gym_matching.policy.compiled import CompiledPolicy, Rule, compiled_rule
from gym_matching.support import Array
from gym_matching.support.jit import helper


class Links(NamedTuple):
    """Links `starts[i]` to `starts[i + 1]` lead from class i to its neighbours, in edge order."""

    starts: Array
    neighbours: Array
    edges: Array


@helper
def settle(queue: Array, d: int, s: int, link_d: int, link_s: int, links: Links, chosen: Array) -> None:
    """Complete a slot in which new items of the classes d and s chose these links, or −1 for none."""
    if link_d < 0 and link_s < 0:
        for link in range(links.starts[d], links.starts[d + 1]):
            if links.neighbours[link] == s:  # They match each other, which leaves the queues as they were.
                chosen[0] = links.edges[link]
                return
    add_arrival(queue, d, s)
    matches = 0
    if link_d >= 0:
        remove_match(queue, d, links.neighbours[link_d])
        chosen[0] = links.edges[link_d]
        matches = 1
    if link_s >= 0:
        remove_match(queue, links.neighbours[link_s], s)
        chosen[matches] = links.edges[link_s]


class _RowMemory(NamedTuple):
    """What a policy remembers of one row of a batch."""

    queue: Array  # What its last decision left.
    memory: object  # What `serve` last returned.


class ArrivalPolicy(CompiledPolicy):
    """A policy that acts on the two new items. Row k of a batch of states continues row k of the batch before.

    A state that is not the previous queue plus one pair starts afresh. A lone pair then counts as
    new. In a larger state every item counts as waiting, so nothing is matched until the next arrival.
    """

    deterministic = False
    model: Model

    def __init__(self, model: ModelLike) -> None:
        for_a_market = "gm.make_policy, which has a market's own"
        super().__init__(as_slotted_model(model, f"The class {type(self).__name__}", for_a_market))
        if self.model.max_matches < 2:
            raise PolicyError(f"{self.name} may match both new items, so it needs max_matches of at least 2.")
        own = self.model.ends.ravel()
        other = self.model.ends[:, ::-1].ravel()
        order = np.argsort(own, kind="stable")
        self.links = Links(starts=np.r_[0, np.bincount(own).cumsum()], neighbours=other[order], edges=order // 2)
        self._rows: dict[int, _RowMemory] = {}

    def reset(self, seed: Seed = None) -> None:
        self._rows = {}

    def serve(self, queue: Array, demand: Array, supply: Array, edges: Array, memory: Any) -> object:
        """Play the arrivals into `edges`. `memory` is None at first, and then what the last call returned."""
        raise NotImplementedError

    def rule(self) -> Rule:
        return _ArrivalRule(self)

    def _edges_in_row(self, row: int, state: Array) -> Array:
        rule = compiled_rule(self)
        if rule is None:
            return super()._edges_in_row(row, state)
        return rule.choose(state[None], row)[0]


class _ArrivalRule(NamedTuple):
    policy: ArrivalPolicy

    def play(self, queue: Array, demand: Array, supply: Array, row: int = 0) -> Array:
        last = self.policy._rows.get(row)
        memory = None
        if last is not None and np.array_equal(last.queue, queue):
            memory = last.memory
        edges = np.full((len(demand), self.policy.model.max_matches), -1)
        memory = self.policy.serve(queue, demand, supply, edges, memory)
        self.policy._rows[row] = _RowMemory(queue.copy(), memory)
        return edges

    def choose(self, states: Array, first_row: int = 0, phases: Array | None = None) -> Array:
        edges = np.full((len(states), self.policy.model.max_matches), -1)
        for number, state in enumerate(states):
            edges[number] = self._follow(first_row + number, state)
        return edges

    def _follow(self, row: int, state: Array) -> Array | int:
        """The edges for this state, or −1 for none if the new items cannot be told from the others."""
        empty = np.zeros_like(state)
        rows = self.policy._rows
        previous = rows[row].queue if row in rows else empty
        first_supply = len(self.policy.model.demand)
        for queue in previous, empty:
            arrived = state - queue
            new = np.flatnonzero(arrived)
            if len(new) == 2 and new[0] < first_supply <= new[1] and (arrived[new] == 1).all():
                return self.play(queue.copy(), new[:1], new[1:], row)[0]
        rows[row] = _RowMemory(state.copy(), None)
        return -1
