"""`AnyModel`: what a `Model` and a `Market` share. Policies, evaluators, environments and commands take either."""

import zlib
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gym_matching.model.actions.numbering import Actions, FlatActions, flat_actions, numbered_actions
from gym_matching.model.cycle import Cycle
from gym_matching.model.dynamics import Dynamics
from gym_matching.model.graph import Graph
from gym_matching.support import Array


class AnyModel:
    """An immutable matching graph, with a cost and an arrival rate for each class.

    Code that depends on the kind of model asks for one of the attributes here. Where the two kinds need code of their
    own from a higher layer, that layer chooses it with `functools.singledispatch`, or from a table keyed by `kind`.
    """

    kind: str  # "model" or "market".
    step_name: str  # What one step of an environment, or of a simulation, is.
    safeguard_baseline: str  # The name of a simple stable policy, which decides for an agent at very long queues.
    reference_baseline: str  # The name of the policy that a learning curve is drawn against.
    cycle: Cycle | None  # How the rates vary over a period, if they do.
    unit: str | None  # The unit of time, if it has one.
    name: str
    demand: tuple[str, ...]
    supply: tuple[str, ...]
    classes: tuple[str, ...]
    edges: tuple[tuple[str, ...], ...]
    ends: Array
    costs: Array
    rates: Array
    max_matches: int

    @property
    def dynamics(self) -> Dynamics:
        raise NotImplementedError

    @property
    def why_no_policy_is_stable(self) -> str:
        return ""

    @property
    def period(self) -> float | None:
        """The length of the cycle that its rates follow, if they do."""
        return None if self.cycle is None else self.cycle.period

    @property
    def is_exponential(self) -> bool:
        """Whether each class that abandons has exponential patience."""
        return True

    @property
    def is_markov(self) -> bool:
        """Whether the counts alone are a Markov chain, as the exact methods need."""
        return self.cycle is None and self.is_exponential

    def _numbers(self) -> Array:
        """All that tells it from another of its kind on the same graph."""
        raise NotImplementedError

    @cached_property
    def graph(self) -> Graph:
        """The classes, the edges and the match limit: what states and actions mean."""
        return Graph(self.demand, self.supply, self.edges, self.max_matches)

    @cached_property
    def fingerprint(self) -> tuple[int, int, str]:
        """Checksums of the graph and of the whole model, and the name: plain data that outlives this process."""
        graph = zlib.crc32(repr((self.kind, self.demand, self.supply, self.edges, self.max_matches)).encode())
        return graph, zlib.crc32(self._numbers().astype("<f4").tobytes(), graph), self.name

    @cached_property
    def flat_actions(self) -> FlatActions:
        return flat_actions(self.graph)

    def actions(self, mode: str) -> Actions:
        """The numbering of actions in the mode "flat" or "edge"."""
        return self.flat_actions if mode == "flat" else numbered_actions(self.graph, mode)

    def observation_size(self, mode: str) -> int:
        """The counts, then in edge mode the matches left, or in a market with a period its phase."""
        return self.actions(mode).observation_size + (self.period is not None)

    @property
    def matchings(self) -> Array:
        """U◇ (8) as an (actions, classes) array, in action order."""
        return self.flat_actions.matchings

    def action_masks(self, observations: ArrayLike) -> Array:
        """Which actions fit one bare observation or each of many, as booleans. Its size tells the action mode."""
        given = np.asarray(observations)
        classes = len(self.classes)
        sizes = classes, self.observation_size("edge")
        fits = given.ndim and given.shape[-1] in sizes and given.dtype.kind in "iuf"
        counts = given[..., :classes] if fits and self.period else given
        if not fits or not np.all((counts >= 0) & (counts == counts.round())):
            more = ", and then the phase" if self.period else ", and one more in edge mode" * (sizes[1] > classes)
            raise ValueError(
                f"An observation of {self.name} is {classes} whole counts{more}. This array of "
                f"shape {given.shape} is not. Give the bare environment's observations, not features."
            )
        actions = self.actions("flat" if counts.shape[-1] == classes else "edge")
        return actions.masks(counts.reshape(-1, counts.shape[-1])).reshape(*given.shape[:-1], len(actions))

    def state_text(self, state: Array) -> str:
        """A state for a message: the whole vector when it is short, else the classes that wait."""
        return self.graph.state_text(state)

    def shares_policies_with(self, other: "AnyModel") -> bool:
        return self.kind == other.kind and self.graph == other.graph

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        if not isinstance(other, AnyModel) or not self.shares_policies_with(other):
            return False
        own = self._numbers()
        others = other._numbers()
        return own.shape == others.shape and np.allclose(own, others, rtol=1e-12, atol=0)

    def __hash__(self) -> int:
        return hash(self.graph)

    def __repr__(self) -> str:
        classes = f"{len(self.demand)} demand and {len(self.supply)} supply" if self.supply else len(self.classes)
        sizes = f"{classes} classes, {len(self.edges)} edges"
        return f"<{self.kind.title()} {self.name}: {sizes}>"

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A {self.kind.title()} is immutable. Build a new one to change {name!r}.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Cached properties stay out."""
        return {key: value for key, value in vars(self).items() if not hasattr(type(self), key)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(state)
