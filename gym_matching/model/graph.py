"""`Graph`: the classes and edges of a model, which fix what its states and actions mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gym_matching.support import Array
from gym_matching.support.text import braces

_LISTED_CLASSES = 16  # A longer vector is too hard to read in a message.


@dataclass(frozen=True)
class Graph:
    """Models with equal graphs can share a policy. Vectors list the demand classes, then the supply classes."""

    demand: tuple[str, ...]
    supply: tuple[str, ...]
    edges: tuple[tuple[str, str], ...]
    max_matches: int

    @cached_property
    def classes(self) -> tuple[str, ...]:
        return self.demand + self.supply

    @cached_property
    def ends(self) -> Array:
        """The positions of each edge's two classes in a state vector, as (edges, 2)."""
        demand = {name: i for i, name in enumerate(self.demand)}
        supply = {name: i for i, name in enumerate(self.supply, len(demand))}
        ends = np.array([(demand[d], supply[s]) for d, s in self.edges], dtype=np.int64)
        ends.flags.writeable = False
        return ends

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The classes, with its side before any name that both sides have."""
        shared = set(self.demand) & set(self.supply)
        sides = ("demand", self.demand), ("supply", self.supply)
        return tuple(f"{side} {name}" if name in shared else name for side, names in sides for name in names)

    @cached_property
    def edge_labels(self) -> tuple[str, ...]:
        return tuple(map("-".join, self.edges))

    def state_text(self, state: Array) -> str:
        """A state for a message: the whole vector when it is short, else the classes that wait."""
        if len(state) <= _LISTED_CLASSES:
            return str(np.asarray(state).tolist())
        return braces(f"{self.classes[i]}: {state[i]}" for i in np.flatnonzero(state))

    def __reduce__(self) -> tuple[object, ...]:
        return Graph, (self.demand, self.supply, self.edges, self.max_matches)
