"""What the policies that act on the two new items share.

Each new item looks for a partner among the items that were already waiting. The two match each other
only if neither finds one. The observation X does not say which items are new, so these policies
remember the queue that they left and take the difference.
"""

from typing import Any

import numpy as np

from gym_matching._jit import inline
from gym_matching._support import Array
from gym_matching.errors import PolicyError
from gym_matching.files.lookup import ModelLike
from gym_matching.model.actions.numbering import edges_to_vectors
from gym_matching.policy.base import Policy, Seed

NEIGHBOUR, EDGE = 0, 1  # The columns of `links`.


@inline
def settle(
    queue: Array,
    d: int,
    s: int,
    link_d: int,
    link_s: int,
    starts: Array,
    links: Array,
    edges: Array,
    slot: int,
) -> None:
    """Close a slot in which the new items d and s chose these rows of `links`, or −1 for none."""
    if link_d < 0 and link_s < 0:
        for link in range(starts[d], starts[d + 1]):
            if links[link, NEIGHBOUR] == s:
                edges[slot, 0] = links[link, EDGE]
    if edges[slot, 0] < 0:
        if link_d < 0:
            queue[d] += 1
        else:
            queue[links[link_d, NEIGHBOUR]] -= 1
            edges[slot, 0] = links[link_d, EDGE]
        if link_s < 0:
            queue[s] += 1
        else:
            queue[links[link_s, NEIGHBOUR]] -= 1
            edges[slot, int(link_d >= 0)] = links[link_s, EDGE]


class ArrivalPolicy(Policy):
    """Row k of a batch of states continues row k of the batch before.

    A state that is not the remembered queue plus one pair starts afresh. A lone pair then counts as
    new. In a larger state every item counts as waiting, so nothing is matched until the next arrival.
    """

    deterministic = False

    def __init__(self, model: ModelLike) -> None:
        super().__init__(model)
        if self.model.max_matches < 2:
            raise PolicyError(f"{self.name} may match both new items, so it needs max_matches of at least 2.")
        # Rows starts[i] to starts[i + 1] of links hold the neighbours of class i, in edge order.
        own, other = self.model.ends.ravel(), self.model.ends[:, ::-1].ravel()
        order = np.argsort(own, kind="stable")
        self._starts = np.r_[0, np.bincount(own).cumsum()]
        self._links = np.column_stack([other[order], order // 2])
        self._streams: dict[int, tuple[Array, Any]] = {}

    def reset(self, seed: Seed = None) -> None:
        self._streams = {}

    def _run(self, queue: Array, demand: Array, supply: Array, edges: Array, memory: Any) -> Any:
        """Play the arrivals into `edges`. `memory` is None at first, and then what the last call returned."""
        raise NotImplementedError

    def _play(self, queue: Array, demand: Array, supply: Array, stream: int = 0) -> Array:
        left, memory = self._streams.get(stream, (queue, None))
        edges = np.full((len(demand), self.model.max_matches), -1)
        memory = self._run(queue, demand, supply, edges, memory if np.array_equal(left, queue) else None)
        self._streams[stream] = queue.copy(), memory
        return edges

    def _follow(self, stream: int, state: Array) -> Array:
        empty = np.zeros_like(state)
        for queue in (self._streams.get(stream, (empty,))[0], empty):
            new = np.flatnonzero(state - queue)
            if len(new) == 2 and new[0] < len(self.model.demand) <= new[1] and ((state - queue)[new] == 1).all():
                return self._play(queue.copy(), new[:1], new[1:], stream)[0]
        self._streams[stream] = state.copy(), None
        return np.full(self.model.max_matches, -1)

    def _match_stream(self, stream: int, state: Array) -> Array:
        return self._follow(stream, state) if self._compiled else super()._match_stream(stream, state)

    def decide(self, states: Array) -> Array:
        return edges_to_vectors(self.model, np.array([self._follow(*row) for row in enumerate(states)]))
