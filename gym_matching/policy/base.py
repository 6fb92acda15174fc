"""`Policy`: a rule from states to matchings, usable in an environment and in every evaluator."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gym_matching.errors import PolicyError
from gym_matching.lookup import ModelLike, as_model
from gym_matching.model import AnyModel
from gym_matching.model.actions.numbering import MASK_LAYOUTS, Action
from gym_matching.model.states import MAX_COUNT, checked_phases
from gym_matching.policy.safeguard import SafeguardRule
from gym_matching.support import Array
from gym_matching.support.text import joined

Seed = int | np.random.SeedSequence | None
Observation = ArrayLike | Mapping[str, ArrayLike]
"""One bare observation, a batch of them, or either in the dict that `ActionMaskObservation` gives."""
Entry = TypeVar("Entry")
RecurrentState = TypeVar("RecurrentState")

OTHER_RATES = "other rates or costs"


class Training(NamedTuple):
    """What is known of how an agent was trained."""

    gamma: float  # The discount for each step.
    shaped: bool  # Whether the reward was shaped so as to shorten the horizon. A market's shaping only removes noise.
    by_edge: bool  # Whether a step of its environment matched one edge, rather than a whole slot's edges.


class Policy:
    """A rule that decides what to match in each state.

    To write your own, subclass this and implement `decide`. The policy then works in an environment of either action
    mode, and in every function that takes a policy. A decision that is not feasible raises a `PolicyError`, which names
    the policy and the state.

    Args:
        model: A `Model`, a `Market`, a scenario's name or environment id, a model file's path, or an environment.

    Attributes:
        model: The model or market that the policy was built for.
        deterministic: Whether the decision depends on the state alone, so that it may be cached. A policy that has
            memory or makes random choices sets this to False and implements `reset`. Each replication then gets its
            own deep copy, which sees that replication's states in order. `evaluate` tests the claim of True, and says
            so in a note when it fails.
        reads_clock: Set it to True in a market with a period, to be called as `decide(states, phases)`. A phase is the
            fraction of the period that has passed.
        name: The label in tables and errors. It defaults to the class's name.
        note: What a reader of its cost should know. The benchmark table prints it.

    Example:
        >>> import numpy as np
        >>> import gym_matching as gm
        >>> class FirstEdge(gm.Policy):
        ...     def decide(self, states):
        ...         ends = self.model.ends[0]
        ...         matchings = np.zeros_like(states)
        ...         matchings[:, ends] = (states[:, ends] > 0).all(axis=1, keepdims=True)
        ...         return matchings
        >>> FirstEdge("N").match([2, 0, 1, 1]).tolist()
        [1, 0, 1, 0]
    """

    deterministic = True
    reads_clock = False
    verified_deterministic = False  # Whether `deterministic` is known to be true, so that evaluators need not test it.
    name = ""
    note = ""
    safeguard_rule: SafeguardRule | None = None  # Where a baseline decides in its place. Results say how often.
    training: Training | None = None
    feature_model: AnyModel | None = None  # The model whose rates and costs its features were built from, if any.
    doubt = ""  # The part of the note that every result repeats.

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name") or cls.__name__

    def __init__(self, model: ModelLike) -> None:
        self.model = as_model(model)

    def decide(self, states: Array) -> Array:
        """Decide what to match in each of a batch of states. Subclasses implement this.

        Args:
            states: The number of items of each class, as integers of shape (n, classes).

        Returns:
            The matching vectors, of the same shape: how many items of each class are matched.
        """
        raise NotImplementedError(f"{self.name} must implement decide(states).")

    def reset(self, seed: Seed = None) -> None:
        """Clear the policy's memory.

        Args:
            seed: If given, the policy's random numbers restart from it.
        """

    def why_unstable(self) -> str:
        """Explain why the policy's queues might grow on its model.

        Returns:
            A remark for the note of an unstable result. It is empty if the policy knows of no reason.
        """
        return ""

    def match(self, x: ArrayLike, phase: ArrayLike | None = None) -> Array:
        """Give the matching vector for one state, or for each of a batch.

        Args:
            x: The number of items of each class, of shape (classes,) or (n, classes).
            phase: For a policy that reads the clock, the fraction of the period that has passed. Give one number, or
                one for each state.

        Returns:
            How many items of each class are matched, in the shape of `x`.

        Raises:
            PolicyError: If `x` does not hold counts of this graph's classes, if a phase is needed and missing, or if
                `decide` returns the wrong shape.
        """
        states = self.checked_states(x)
        phases = self.checked_phases(phase, len(states))
        decide: Callable[..., Array] = self.decide
        matchings = decide(states) if phases is None else decide(states, phases)
        return _in_shape(self, np.asarray(matchings), np.shape(x))

    def checked_phases(self, phase: ArrayLike | None, count: int) -> Array | None:
        """Check the phases that a caller gave.

        Args:
            phase: One fraction of the period, or one for each state.
            count: The number of states.

        Returns:
            One phase for each state, or None if the policy does not read the clock.

        Raises:
            PolicyError: If the policy reads the clock and `phase` is None.
        """
        if not self.reads_clock:
            return None
        if phase is None:
            raise PolicyError(
                f"The policy {self.name} needs the phase too: the fraction of the period that has passed. Give it the "
                "whole observation of a market with a period, or call match(state, phase)."
            )
        return checked_phases(phase, count)

    def checked_states(self, x: ArrayLike) -> Array:
        """Check the states that a caller gave.

        Args:
            x: One state, or a batch.

        Returns:
            The states as integers of shape (n, classes).

        Raises:
            PolicyError: Unless they are whole, non-negative counts of this graph's classes.
        """
        return self._counts(x, len(self.model.classes))

    def __call__(self, observation: Observation) -> Action | Array:
        """Choose the action for `env.step`, in either action mode.

        Args:
            observation: An observation of the bare environment, a batch of them, or either in the dict that
                `ActionMaskObservation` gives.

        Returns:
            The action as an integer, or an array of actions for a batch.

        Raises:
            PolicyError: If the observation cannot come from this graph's environment, or the decision is not feasible.
        """
        masks = None
        if isinstance(observation, Mapping):
            observation, masks = unpack_observation(observation)
        rows, phases = self._observed(observation, masks)
        if rows.shape[1] == len(self.model.classes):
            matchings, _ = checked_match(self, self.model, rows, phases)
            actions = self.model.flat_actions.numbers(matchings)
        else:
            actions = self._edge_actions(rows)
        return Action.on(self.model.graph, actions[0]) if np.ndim(observation) == 1 else actions

    def predict(
        self,
        observation: Observation,
        state: RecurrentState | None = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
        action_masks: Array | None = None,
    ) -> tuple[Array, RecurrentState | None]:
        """Choose actions with the signature of Stable-Baselines3, so that its `evaluate_policy` takes this policy.

        Args:
            observation: One observation or a batch, as for calling the policy.
            state: A recurrent network's state. It is returned unchanged.
            episode_start: Whether each environment has just started an episode. If all have, the policy is reset.
            deterministic: Ignored.
            action_masks: If given, they are checked against this graph's own masks.

        Returns:
            The actions, and `state`.

        Raises:
            PolicyError: If the observation or the masks cannot come from this graph's environment.
        """
        if episode_start is not None and np.all(episode_start):
            self.reset()
        if action_masks is not None and not isinstance(observation, Mapping):
            self._observed(observation, action_masks)
        return np.asarray(self(observation)), state

    def __repr__(self) -> str:
        return f"<Policy {self.name}>"

    def _observed(self, observation: ArrayLike, masks: ArrayLike | None) -> tuple[Array, Array | None]:
        """Observations as rows, and their phases. Raises if they or their masks cannot come from this environment."""
        model = self.model
        classes = len(model.classes)
        given = np.asarray(observation)
        phases = None
        if model.period and given.shape[-1:] == (classes + 1,):
            phases = np.atleast_1d(given[..., -1])
            given = given[..., :-1]
        rows = self._counts(given, classes, model.actions("edge").observation_size)

        # A count that was clipped at the observation's upper bound may leave the two sides unequal.
        unbalanced = ~model.dynamics.is_state(rows[:, :classes]) & (rows.max(axis=1) < MAX_COUNT)
        too_many_matches_left = (rows[:, classes:] > model.max_matches).any(axis=1)
        impossible = unbalanced | too_many_matches_left
        if masks is not None and not impossible.any():
            impossible |= _allows_more(np.asarray(masks), model.action_masks(rows))
        if impossible.any():
            with_mask = "" if masks is None else " with this mask"
            raise PolicyError(
                f"The policy {self.name} was built for {model.name}, whose environment cannot give the observation "
                f"{rows[impossible.argmax()].tolist()}{with_mask}. A state there holds as much demand "
                f"({len(model.demand)} classes) as supply. Build the policy for the environment's own graph."
            )
        return rows, phases

    def _edges_in_row(self, row: int, state: Array) -> Array:
        """The edges matched in one row of a batch of environments. A policy with memory needs the row."""
        _, edges = checked_match(self, self.model, state[None])
        return edges[0]

    def _edge_actions(self, observations: Array) -> Array:
        """Decide once when a slot opens, then give that decision's edges one at a time."""
        # Made on first use, because a subclass need not call `__init__`.
        plans: dict[int, dict[bytes, int]] = vars(self).setdefault("_plans", {})
        actions = np.zeros(len(observations), dtype=np.int64)
        for row, observation in enumerate(observations):
            slot_opens = observation[-1] == self.model.max_matches
            if slot_opens or observation.tobytes() not in plans.get(row, ()):
                plans[row] = self._plan_slot(row, observation)
            actions[row] = plans[row][observation.tobytes()]
        return actions

    def _plan_slot(self, row: int, observation: Array) -> dict[bytes, int]:
        """The edge-mode action for each observation that the rest of this slot will show."""
        matches_left = observation[-1]
        edges = self._edges_in_row(row, observation[:-1].copy())
        plan = {}
        upcoming = observation.copy()
        for edge in edges[edges >= 0][:matches_left]:
            plan[upcoming.tobytes()] = edge + 1
            upcoming[self.model.ends[edge]] -= 1
            upcoming[-1] -= 1
        plan[upcoming.tobytes()] = 0  # The action that closes the slot.
        return plan

    def _counts(self, x: ArrayLike, *widths: int) -> Array:
        """`x` as rows of integers. Raises unless it holds counts, in rows of one of these widths."""
        given = np.asarray(x)
        if given.ndim in (1, 2) and given.shape[-1] in widths and given.dtype.kind in "iuf":
            with np.errstate(invalid="ignore"):
                rows = np.array(given, dtype=np.int64, ndmin=2, order="C")
            whole = given.dtype.kind != "f" or (rows == given).all()
            if whole and (rows >= 0).all():
                return rows
        raise PolicyError(
            f"{self.name} takes states of {widths[0]} whole, non-negative counts, and got an array of shape "
            f"{given.shape} that is not. Give it the bare environment's observation, not features."
        )


def _allows_more(masks: Array, own: Array) -> Array:
    """Whether each row's mask allows an action that `own` forbids. A wrapper's mask may forbid more, but never less."""
    if masks.size != own.size:
        return np.ones(len(own), dtype=bool)
    return np.asarray((masks.reshape(own.shape) > own).any(axis=1))


def unpack_observation(observation: Mapping[str, Entry]) -> tuple[Entry, Entry | None]:
    """The inner observation and the mask, from any layout of `ActionMaskObservation`."""
    for layout in MASK_LAYOUTS.values():
        if layout.observation in observation:
            return observation[layout.observation], observation.get(layout.mask)
    raise PolicyError(f"Expected counts or the dict of ActionMaskObservation, not the keys {list(observation)}.")


def _in_shape(policy: Policy, matchings: Array, shape: tuple[int, ...]) -> Array:
    """What `decide` returned, in the shape of the caller's states."""
    same_shape = matchings.shape in (shape, (1, *shape))
    if not same_shape and (matchings.ndim > 1 or matchings.size != np.prod(shape)):
        raise PolicyError(
            f"The policy {policy.name} returned the shape {matchings.shape} for states of shape {shape}. "
            "Return one integer matching vector for each state."
        )
    return matchings.reshape(shape)


def checked_match(policy: Policy, model: AnyModel, states: Array, phases: Array | None = None) -> tuple[Array, Array]:
    """A policy's matchings for a batch, and their edges. Raises unless each is feasible."""
    from gym_matching.model.actions.search import split_into_edges  # It loads the compiler.

    given = np.asarray(policy.match(states.copy(), phases) if policy.reads_clock else policy.match(states.copy()))
    if given.shape != states.shape or given.dtype.kind not in "biuf":
        raise PolicyError(
            f"The policy {policy.name} returned {given.dtype} of shape {given.shape} for states of shape "
            f"{states.shape}. Return one integer matching vector for each state."
        )
    whole = given
    if given.dtype.kind == "f":  # A count that is not whole becomes −1, which is never feasible.
        whole = np.where(np.isfinite(given) & (given == given.round()), given, -1)
    matchings = np.ascontiguousarray(whole, dtype=np.int64)
    edges, bad_row = split_into_edges(model.graph, states, matchings)
    if bad_row >= 0:
        raise PolicyError(
            f"The policy {policy.name} returned the infeasible matching {model.state_text(given[bad_row])} in state "
            f"{model.state_text(states[bad_row])}. A matching is at most {model.max_matches} edges, within the queues."
        )
    return matchings, edges


def require_clock(policy: Policy, model: AnyModel) -> None:
    """Raise if the policy reads the clock and `model` has another period. Any other policy works with any period."""
    own = getattr(policy, "model", model)
    if policy.reads_clock and (model.period is None or own.period != model.period):
        found = "no period" if model.period is None else f"the period {model.period:g}"
        raise PolicyError(
            f"The policy {policy.name} reads the clock of its own market, and {model.name} has {found}. "
            f"Build or train it for {model.name}."
        )


def doubts_about(policy: Policy, model: AnyModel) -> str:
    """Why this may not be the policy that the user meant to score on `model`."""
    own = getattr(policy, "model", model)
    is_moved = own != model and OTHER_RATES not in policy.doubt
    moved = f"made for {OTHER_RATES} ({own.name})" if is_moved else ""
    return joined(policy.doubt, moved, features_doubt(policy, model))


def features_doubt(policy: Policy, model: AnyModel) -> str:
    """Whose features the policy gets, unless they are those of `model`."""
    if policy.feature_model is None or policy.feature_model == model:
        return ""
    return f"it keeps the features that were built for {policy.feature_model.name}"


def add_doubt(policy: Policy, doubt: str) -> None:
    """Add a warning to the policy's own note, and to that of every result for it."""
    policy.note = joined(policy.note, doubt)
    policy.doubt = joined(policy.doubt, doubt)


def remove_doubt(policy: Policy, doubt: str) -> None:
    """Take back a doubt that held only for an earlier result."""
    policy.note = joined(*(clause for clause in policy.note.split("; ") if clause != doubt))
    policy.doubt = joined(*(clause for clause in policy.doubt.split("; ") if clause != doubt))
