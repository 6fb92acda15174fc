"""The two ways to number actions: whole matchings from U◇ (8), or one edge at a time."""

from abc import ABC, abstractmethod
from functools import cached_property, lru_cache
from math import comb
from typing import NamedTuple

import numpy as np

from gym_matching.errors import ModelError, PolicyError
from gym_matching.model.graph import Graph
from gym_matching.support import Array

ACTION_MODES = ("flat", "edge")
INVALID_ACTION_RULES = ("clip", "noop", "raise")
MAX_FLAT_ACTIONS = 200_000
MAX_FLAT_ENTRIES = 20_000_000
"""The most entries, actions × classes, in the array of matchings."""


class MaskLayout(NamedTuple):
    """The keys of a dict observation that carries its mask, and the mask's type."""

    observation: str
    mask: str
    dtype: type


MASK_LAYOUTS = {
    "gymnasium": MaskLayout("observation", "action_mask", np.int8),
    "tianshou": MaskLayout("obs", "mask", np.bool_),
    "torchrl": MaskLayout("observation", "action_mask", np.bool_),
    "rllib": MaskLayout("observations", "action_mask", np.float32),
}


class Action(int):
    """An action's number that remembers the graph which it was chosen for. It pickles as a plain int."""

    graph: Graph

    @classmethod
    def on(cls, graph: Graph, number: int) -> "Action":
        action = cls(number)
        action.graph = graph
        return action

    def __reduce__(self) -> tuple[object, ...]:
        return int, (int(self),)


def check_graph(action: object, graph: Graph) -> None:
    """Two graphs can have observations of one size, so only the action can show that a policy is in the wrong one."""
    if isinstance(action, Action) and action.graph is not graph and action.graph != graph:
        raise PolicyError(
            "This action comes from a policy that was built for another graph: the classes, the edges, their order "
            "or max_matches differ. Build the policy for this model, as in gm.make_policy(name, env)."
        )


def balanced_vectors(graph: Graph, pairs: int) -> int:
    """How many vectors hold as much demand as supply, and at most this many pairs."""
    return sum(comb(len(graph.demand) + k - 1, k) * comb(len(graph.supply) + k - 1, k) for k in range(pairs + 1))


def most_actions(graph: Graph) -> int:
    """An upper bound on |U◇| that needs no listing. It is exact for a tree and for a complete graph."""
    most = graph.max_matches
    if most == 1:
        return len(graph.edges) + 1
    return min(comb(len(graph.edges) + most, most), balanced_vectors(graph, most))


def flat_limit(graph: Graph) -> int:
    """The most flat actions that may be listed for this graph."""
    return min(MAX_FLAT_ACTIONS, MAX_FLAT_ENTRIES // len(graph.classes))


def edges_to_vectors(graph: Graph, edges: Array) -> Array:
    """Matching vectors from rows of edge indices, in which −1 is padding."""
    classes = len(graph.classes)
    rows, columns = np.nonzero(edges >= 0)
    cells = graph.ends.take(edges[rows, columns], axis=0) + classes * rows[:, None]
    if not graph.two_sided:
        cells = cells[graph.needs.take(edges[rows, columns], axis=0) > 0]
    return np.bincount(cells.ravel(), minlength=len(edges) * classes).reshape(-1, classes)


class Actions(ABC):
    """A numbered set of actions. Row a of `edges` holds the edges of action a, padded with −1."""

    mode: str
    edges: Array
    observation_size: int

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def __len__(self) -> int:
        return len(self.edges)

    def __deepcopy__(self, memo: dict[int, object]) -> "Actions":
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return numbered_actions, (self.graph, self.mode)

    @abstractmethod
    def masks(self, observations: Array) -> Array:
        """Which actions are feasible, as (observations, actions) booleans."""

    @cached_property
    def pairs(self) -> list[tuple[tuple[int, ...], ...]]:
        """Each action's edges as their `members`, for loops in plain Python."""
        return [tuple(self.graph.members[edge] for edge in row if edge >= 0) for row in self.edges.tolist()]

    def vectors(self, actions: Array) -> Array:
        """The matching vector of each action."""
        return edges_to_vectors(self.graph, self.edges[actions])

    def clipped(self, states: Array, actions: Array) -> Array:
        """The matching vectors made by trying each action's edges in order, and skipping any that is infeasible."""
        left = states.copy()
        for edges in self.edges[actions].T:
            taken = edges_to_vectors(self.graph, edges[:, None])
            feasible = (taken <= left).all(axis=1, keepdims=True)
            left -= np.where(feasible, taken, 0)
        return states - left


class FlatActions(Actions):
    """U◇, by number of matches and then by the sorted tuple of edge indices.

    A vector that several tuples give appears once, at the first. Action 0 matches nothing.
    """

    mode = "flat"

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        count = most_actions(graph)
        if count > flat_limit(graph):
            raise ModelError(
                f"The flat action space would hold up to {count:,} matchings, and the limit for this graph "
                f"is {flat_limit(graph):,}. Use action_mode='edge' (--action-mode edge), or lower max_matches."
            )
        self.observation_size = len(graph.classes)
        self.edges = np.array([row + (-1,) * (graph.max_matches - len(row)) for row in self._tuples()])
        self.matchings = edges_to_vectors(graph, self.edges)
        self.matchings.flags.writeable = False
        # allowed[i, k, a] says that action a takes at most k items of class i.
        levels = np.arange(graph.max_matches * graph.needs.max() + 1)[:, None]
        self.allowed: Array = np.ascontiguousarray(self.matchings.T[:, None, :] <= levels)

    def _tuples(self) -> list[tuple[int, ...]]:
        """The earliest tuple of edges for each matching vector, in action order.

        Such a tuple always extends an earliest tuple that is one edge shorter, so only those are extended.
        """
        ends = self.graph.members
        level: dict[tuple[int, ...], tuple[int, ...]] = {(): ()}
        tuples: list[tuple[int, ...]] = [()]
        for _ in range(self.graph.max_matches):
            shorter = level
            level = {}
            for items, edges in shorter.items():
                for edge in range(edges[-1] if edges else 0, len(ends)):
                    level.setdefault(tuple(sorted(items + ends[edge])), (*edges, edge))
            tuples += level.values()
        return tuples

    def masks(self, observations: Array) -> Array:
        levels = np.minimum(observations[:, : len(self.graph.classes)], self.allowed.shape[1] - 1).astype(np.intp)
        masks = self.allowed[0, levels[:, 0]]
        for column in range(1, levels.shape[1]):
            masks &= self.allowed[column, levels[:, column]]
        return masks

    def vectors(self, actions: Array) -> Array:
        return self.matchings[actions]

    @cached_property
    def packed(self) -> Array:
        """`allowed` as bits, 64 actions to a word, indexed by word, class and count."""
        padded = np.pad(self.allowed, ((0, 0), (0, 0), (0, -len(self) % 64)))
        return np.ascontiguousarray(np.packbits(padded, axis=2, bitorder="little").view("<u8").transpose(2, 0, 1))

    @cached_property
    def _numbers(self) -> dict[bytes, int]:
        return {vector.tobytes(): action for action, vector in enumerate(self.matchings.astype(np.int8))}

    def numbers_of_edges(self, edges: Array) -> Array:
        """The action of each row of edges. Few distinct rows occur, so each is looked up once."""
        base = len(self.graph.edges) + 1
        codes = (edges + 1) @ base ** np.arange(edges.shape[1], dtype=np.int64)
        _, first, places = np.unique(codes, return_index=True, return_inverse=True)
        return np.asarray(self.numbers(edges_to_vectors(self.graph, edges[first]))[places])

    def numbers(self, matchings: Array) -> Array:
        """The action of each vector of U◇."""
        return np.array([self._numbers[vector.tobytes()] for vector in matchings.astype(np.int8)])


class EdgeActions(Actions):
    """Action 0 closes the slot and action e + 1 matches edge e. Observations end with the matches left."""

    mode = "edge"

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self.observation_size = len(graph.classes) + 1
        self.edges = np.arange(-1, len(graph.edges))[:, None].copy()

    def masks(self, observations: Array) -> Array:
        present = observations > 0
        demand, supply = self.graph.ends.T
        masks = np.ones((len(observations), len(self)), dtype=bool)
        masks[:, 1:] = present[:, demand] & present[:, supply] & present[:, -1:]
        return masks


@lru_cache(maxsize=4)  # Copies of an environment, and the cells of a sweep, share one listing.
def flat_actions(graph: Graph) -> FlatActions:
    return FlatActions(graph)


def numbered_actions(graph: Graph, mode: str) -> Actions:
    return flat_actions(graph) if mode == "flat" else EdgeActions(graph)
