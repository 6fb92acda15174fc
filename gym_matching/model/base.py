"""`AnyModel`: what a `Model` and a `Market` share. Policies, evaluators, environments and commands take either."""

import hashlib
import zlib
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from gym_matching.model.actions.numbering import Actions, FlatActions, flat_actions, numbered_actions
from gym_matching.model.cycle import Cycle
from gym_matching.model.dynamics import Dynamics
from gym_matching.model.graph import Graph
from gym_matching.support import Array

_ROUNDING = 1e-12  # Parameters that differ by a smaller share are equal, as 55/100 and 0.55 must be.
_DIGEST_BITS = 36  # Of each parameter: about 11 digits, so that rounding errors hardly ever change a digest.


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
        """The reason why `max_matches` leaves no policy stable, or an empty string if some policy is."""
        return ""

    @property
    def period(self) -> float | None:
        """The length of the cycle that the arrival rates follow, or None if they are constant."""
        return None if self.cycle is None else self.cycle.period

    @property
    def is_exponential(self) -> bool:
        """Whether each class that abandons has exponential patience."""
        return True

    @property
    def is_markov(self) -> bool:
        """Whether the queue lengths alone form a Markov chain, as the exact methods require."""
        return self.cycle is None and self.is_exponential

    def _parameters(self) -> Array:
        """All the numbers that affect the dynamics or the cost. On one graph, no two models have the same."""
        raise NotImplementedError

    def _parameters_in_old_checksum(self) -> Array:
        """The numbers that the fingerprints of releases up to 0.3 cover."""
        return self._parameters()

    @cached_property
    def graph(self) -> Graph:
        """The classes, the edges and the match limit: what states and actions mean."""
        return Graph(self.demand, self.supply, self.edges, self.max_matches)

    @cached_property
    def fingerprint(self) -> tuple[int, str, str]:
        """A checksum of the graph, a digest of the parameters, and the name. They are the same in every process."""
        structure = self.kind, self.demand, self.supply, self.edges, self.max_matches
        graph_checksum = zlib.crc32(repr(structure).encode())
        fractions, exponents = np.frexp(self._parameters() + 0.0)  # Adding zero turns −0 into 0.
        rounded = np.ldexp(np.round(fractions * 2.0**_DIGEST_BITS), exponents - _DIGEST_BITS)
        digest = hashlib.sha256(rounded.astype("<f8").tobytes()).hexdigest()
        return graph_checksum, digest, self.name

    def has_fingerprint(self, fingerprint: tuple[int, int | str, str]) -> bool:
        """Whether a stored fingerprint is that of an equal model.

        Args:
            fingerprint: The `fingerprint` of a model. Releases up to 0.3 stored a checksum in place of the digest. That
                covers seven digits of each parameter, and does not say which classes follow a cycle.

        Returns:
            False if the graph or a parameter is known to differ. The name plays no part.
        """
        stored_graph, stored_digest, _ = fingerprint
        graph_checksum, digest, _ = self.fingerprint
        with np.errstate(over="ignore"):
            old_checksum = zlib.crc32(self._parameters_in_old_checksum().astype("<f4").tobytes(), graph_checksum)
        return stored_graph == graph_checksum and stored_digest in (digest, old_checksum)

    @cached_property
    def flat_actions(self) -> FlatActions:
        return flat_actions(self.graph)

    def actions(self, mode: str) -> Actions:
        """The numbering of actions in an action mode.

        Args:
            mode: "flat" for one action per matching, or "edge" for one action per edge.

        Returns:
            The numbered actions. Their `len` is the size of the action space.

        Raises:
            ModelError: If the flat action space would be too large to list.
        """
        return self.flat_actions if mode == "flat" else numbered_actions(self.graph, mode)

    def observation_size(self, mode: str) -> int:
        """The length of an observation.

        Args:
            mode: The action mode, "flat" or "edge".

        Returns:
            The number of classes, plus one for the matches left in edge mode or for the phase of a market's period.
        """
        size = self.actions(mode).observation_size
        return size if self.period is None else size + 1

    @property
    def matchings(self) -> Array:
        """The matching vector of each flat action, as an (actions, classes) array: U◇ in the paper's (8)."""
        return self.flat_actions.matchings

    def action_masks(self, observations: ArrayLike) -> Array:
        """Which actions are feasible, for one observation or for a batch.

        Args:
            observations: Observations of the unwrapped environment. Their length tells the action mode.

        Returns:
            Booleans with the leading axes of `observations`, and a last axis with one entry for each action.

        Raises:
            ValueError: If the observations have the wrong length, or their counts are not whole numbers.

        Example:
            >>> import gym_matching as gm
            >>> model = gm.scenario("N")
            >>> model.matchings[model.action_masks([1, 0, 1, 0])].tolist()
            [[0, 0, 0, 0], [1, 0, 1, 0]]
        """
        given = np.asarray(observations)
        classes = len(self.classes)
        lengths = classes, self.observation_size("edge")
        if given.ndim == 0 or given.shape[-1] not in lengths or given.dtype.kind not in "iuf":
            raise self._observation_error(given)
        counts = given[..., :classes] if self.period else given
        if not np.all((counts >= 0) & (counts == counts.round())):
            raise self._observation_error(given)
        actions = self.actions("flat" if counts.shape[-1] == classes else "edge")
        masks = actions.masks(counts.reshape(-1, counts.shape[-1]))
        return masks.reshape(*given.shape[:-1], len(actions))

    def _observation_error(self, given: Array) -> ValueError:
        layout = f"{len(self.classes)} whole counts"
        if self.period:
            layout += ", and then the phase"
        elif self.observation_size("edge") > len(self.classes):
            layout += ", and one more in edge mode"
        return ValueError(
            f"An observation of {self.name} is {layout}. This array of shape {given.shape} is not. "
            "Give the bare environment's observations, not features."
        )

    def state_text(self, state: Array) -> str:
        """A state as text for a message.

        Args:
            state: The number of waiting items in each class.

        Returns:
            The whole vector if it is short, and otherwise the classes that have items waiting.
        """
        return self.graph.state_text(state)

    def shares_policies_with(self, other: "AnyModel") -> bool:
        """Whether a policy for this model can also run on another.

        Args:
            other: A model or a market.

        Returns:
            True if both have the same kind, classes, edges and match limit. Costs and rates may differ.
        """
        return self.kind == other.kind and self.graph == other.graph

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        if not isinstance(other, AnyModel) or not self.shares_policies_with(other):
            return False
        own = self._parameters()
        others = other._parameters()
        return own.shape == others.shape and np.allclose(own, others, rtol=_ROUNDING, atol=0)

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

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def __getstate__(self) -> dict[str, object]:
        """What a pickle stores: everything except the cached properties."""
        return {key: value for key, value in vars(self).items() if not hasattr(type(self), key)}

    def __setstate__(self, state: dict[str, object]) -> None:
        """Set attributes and make their arrays read-only. Constructors use this too, as `__setattr__` refuses."""
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(state)
