"""`Graph`: the classes and edges of a model, which fix what its states and actions mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from gym_matching.support import Array
from gym_matching.support.text import braces

_LISTED_CLASSES = 16  # A longer vector is too hard to read in a message.
_CODE_LIMIT = 2**58  # The random codes of one match's classes add up without overflow.


def edge_text(edge: Sequence[str]) -> str:
    """An edge's label, such as "d1-s2". Names with an inner hyphen, such as "O-A", are joined by a plus."""
    has_inner_hyphen = any("-" in name[1:-1] for name in edge)
    separator = "+" if has_inner_hyphen else "-"
    return separator.join(edge)


def _read_only(rows: Sequence[Sequence[int]]) -> Array:
    array = np.array(rows, dtype=np.int64)
    array.flags.writeable = False
    return array


@dataclass(frozen=True)
class Graph:
    """Models with equal graphs can share a policy. Vectors list the demand classes, then the supply classes.

    A market with no sides has all its classes in `demand`, and an edge has one to four classes, which may repeat.
    """

    demand: tuple[str, ...]
    supply: tuple[str, ...]
    edges: tuple[tuple[str, ...], ...]
    max_matches: int

    @cached_property
    def classes(self) -> tuple[str, ...]:
        return self.demand + self.supply

    @property
    def two_sided(self) -> bool:
        return bool(self.supply)

    @cached_property
    def sides(self) -> tuple[str, ...]:
        """The side of each class, "demand" or "supply". In a market with no sides, each is an empty string."""
        if not self.two_sided:
            return ("",) * len(self.classes)
        return ("demand",) * len(self.demand) + ("supply",) * len(self.supply)

    @cached_property
    def members(self) -> tuple[tuple[int, ...], ...]:
        """The positions of each edge's classes in a state vector."""
        demand = {name: i for i, name in enumerate(self.demand)}
        if not self.two_sided:
            return tuple(tuple(demand[name] for name in edge) for edge in self.edges)
        supply = {name: i for i, name in enumerate(self.supply, len(demand))}
        return tuple((demand[d], supply[s]) for d, s in self.edges)

    @cached_property
    def ends(self) -> Array:
        """`members` as an (edges, width) array. A short edge is padded with its first class, and `needs` is 0 there."""
        width = max(2, *map(len, self.members))
        return _read_only([edge + edge[:1] * (width - len(edge)) for edge in self.members])

    @cached_property
    def needs(self) -> Array:
        """How many items must be waiting at each of `ends`: 1, or k where an edge lists a class for the k-th time."""
        width = self.ends.shape[1]
        counts = ([edge[: k + 1].count(kind) for k, kind in enumerate(edge)] for edge in self.members)
        return _read_only([row + [0] * (width - len(row)) for row in counts])

    @cached_property
    def incidence(self) -> csr_array:
        """The items that each edge takes, as (edges, classes)."""
        edges, places = np.nonzero(self.needs)
        shape = len(self.edges), len(self.classes)
        return csr_array((np.ones(len(edges), np.int64), (edges, self.ends[edges, places])), shape)

    @cached_property
    def _codes(self) -> tuple[Array, Array, Array]:
        """A hash of single matches: a random code for each class, the edges' sorted sums of codes, and their order."""
        weights = np.random.default_rng(0).integers(_CODE_LIMIT, size=len(self.classes))
        sums = self.incidence @ weights
        return weights, np.sort(sums), np.argsort(sums)

    def edges_of(self, matchings: Array) -> Array:
        """The edge of each matching vector that holds exactly one match, and −1 for any other vector."""
        weights, sums, order = self._codes
        codes = matchings.astype(np.int64) @ weights
        places = np.minimum(np.searchsorted(sums, codes), len(sums) - 1)
        return np.where(sums[places] == codes, order[places], -1)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The class names. A name that is on both sides is preceded by its side."""
        shared = set(self.demand) & set(self.supply)
        return tuple(
            f"{side} {name}" if name in shared else name for side, name in zip(self.sides, self.classes, strict=True)
        )

    @cached_property
    def edge_labels(self) -> tuple[str, ...]:
        return tuple(map(edge_text, self.edges))

    def state_text(self, state: Array) -> str:
        """A state for a message: the whole vector when it is short, else the classes that wait."""
        if len(state) <= _LISTED_CLASSES:
            return str(np.asarray(state).tolist())
        return braces(f"{self.classes[i]}: {state[i]}" for i in np.flatnonzero(state))

    def __reduce__(self) -> tuple[object, ...]:
        return Graph, (self.demand, self.supply, self.edges, self.max_matches)
