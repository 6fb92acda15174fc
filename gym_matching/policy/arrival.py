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
    """Close a slot in which the new items d and s chose these links, or −1 for none."""
    if link_d < 0 and link_s < 0:
        for link in range(links.starts[d], links.starts[d + 1]):
            if links.neighbours[link] == s:
                chosen[0] = links.edges[link]
                return
    if link_d < 0:
        queue[d] += 1
    else:
        queue[links.neighbours[link_d]] -= 1
        chosen[0] = links.edges[link_d]
    if link_s < 0:
        queue[s] += 1
    else:
        queue[links.neighbours[link_s]] -= 1
        chosen[int(link_d >= 0)] = links.edges[link_s]


class ArrivalPolicy(CompiledPolicy):
    """Row k of a batch of states continues row k of the batch before.

    A state that is not the remembered queue plus one pair starts afresh. A lone pair then counts as
    new. In a larger state every item counts as waiting, so nothing is matched until the next arrival.
    """

    deterministic = False
    model: Model

    def __init__(self, model: ModelLike) -> None:
        super().__init__(
            as_slotted_model(model, f"The class {type(self).__name__}", "gm.make_policy, which has a market's own")
        )
        if self.model.max_matches < 2:
            raise PolicyError(f"{self.name} may match both new items, so it needs max_matches of at least 2.")
        own = self.model.ends.ravel()
        other = self.model.ends[:, ::-1].ravel()
        order = np.argsort(own, kind="stable")
        self.links = Links(np.r_[0, np.bincount(own).cumsum()], other[order], order // 2)
        self._streams: dict[int, tuple[Array, Any]] = {}

    def reset(self, seed: Seed = None) -> None:
        self._streams = {}

    def serve(self, queue: Array, demand: Array, supply: Array, edges: Array, memory: Any) -> Any:
        """Play the arrivals into `edges`. `memory` is None at first, and then what the last call returned."""
        raise NotImplementedError

    def rule(self) -> Rule:
        return _ArrivalRule(self)

    def _edges_in_row(self, row: int, state: Array) -> Array:
        rule = compiled_rule(self)
        return rule.choose(state[None], row)[0] if rule else super()._edges_in_row(row, state)


class _ArrivalRule(NamedTuple):
    policy: ArrivalPolicy

    def play(self, queue: Array, demand: Array, supply: Array, row: int = 0) -> Array:
        left, memory = self.policy._streams.get(row, (queue, None))
        edges = np.full((len(demand), self.policy.model.max_matches), -1)
        memory = self.policy.serve(queue, demand, supply, edges, memory if np.array_equal(left, queue) else None)
        self.policy._streams[row] = queue.copy(), memory
        return edges

    def choose(self, states: Array, first_row: int = 0, phases: Array | None = None) -> Array:
        edges = np.full((len(states), self.policy.model.max_matches), -1)
        for number, state in enumerate(states):
            edges[number] = self._follow(first_row + number, state)
        return edges

    def _follow(self, row: int, state: Array) -> Array | int:
        empty = np.zeros_like(state)
        streams = self.policy._streams
        for queue in (streams.get(row, (empty,))[0], empty):
            new = np.flatnonzero(state - queue)
            split = len(self.policy.model.demand)
            if len(new) == 2 and new[0] < split <= new[1] and ((state - queue)[new] == 1).all():
                return self.play(queue.copy(), new[:1], new[1:], row)[0]
        streams[row] = state.copy(), None
        return -1
