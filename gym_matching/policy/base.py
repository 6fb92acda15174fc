"""`Policy`: a rule from states to matchings, usable in an environment and in every evaluator."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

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
OTHER_RATES = "other rates or costs"


class Training(NamedTuple):
    """What is known of how a learner was rewarded."""

    gamma: float  # The discount for each step.
    shaped: bool  # Whether the reward was shaped so as to shorten the horizon. A market's shaping only removes noise.
    by_edge: bool


class Policy:
    """Subclass this and write `decide`, which maps a batch of states to a batch of matching vectors.

    Attributes:
        deterministic: Whether the decision depends on X alone, so that evaluators may remember it.
            A policy with memory or chance sets this to False and implements `reset`. Each simulated
            chain then gets its own deep copy, which sees that chain's states in order.
            Evaluators test the claim of True, and say so in a note when it fails.
        reads_clock: Set it in a market with a period, to be called as `decide(states, phases)`. A phase is the
            fraction of the period that has passed.
        name: The label in tables and errors. It defaults to the class's name.
        note: What a reader of its score should know. The benchmark table prints it.
    """

    deterministic = True
    reads_clock = False
    verified_deterministic = False  # Whether `deterministic` is known to be true, so that evaluators need not test it.
    name = ""
    note = ""
    safeguard_rule: SafeguardRule | None = None  # Where a baseline decides in its place. Scores say how often.
    training: Training | None = None
    doubt = ""  # The part of the note that every score repeats.

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name") or cls.__name__

    def __init__(self, model: ModelLike) -> None:
        self.model = as_model(model)

    def decide(self, states: Array) -> Array:
        """Matching vectors for (n, classes) integer states."""
        raise NotImplementedError(f"{self.name} must implement decide(states).")

    def reset(self, seed: Seed = None) -> None:
        """Forget the past and, given a seed, restart the random numbers."""

    def why_unstable(self) -> str:
        """What the policy knows about why its queues might grow on its model."""
        return ""

    def match(self, x: ArrayLike, phase: ArrayLike | None = None) -> Array:
        """The matching vector for one state, or for each row of (n, classes) states, at one phase or one for each."""
        states = self.checked_states(x)
        phases = self.checked_phases(phase, len(states))
        decide: Callable[..., Array] = self.decide
        return _shaped(self, np.asarray(decide(states) if phases is None else decide(states, phases)), np.shape(x))

    def checked_phases(self, phase: ArrayLike | None, count: int) -> Array | None:
        """One for each of `count` states, or None if the policy does not read the clock."""
        if not self.reads_clock:
            return None
        if phase is None:
            raise PolicyError(
                f"The policy {self.name} needs the phase too: the fraction of the period that has passed. Give it the "
                "whole observation of a market with a period, or call match(state, phase)."
            )
        return checked_phases(phase, count)

    def checked_states(self, x: ArrayLike) -> Array:
        """One state or many as (n, classes) integers. Raises unless they are counts of this graph's classes."""
        return self._counts(x, len(self.model.classes))

    def __call__(self, observation: Any) -> Any:
        """The action for `env.step`, or an array of actions for a batch. Both action modes work."""
        masks = None
        if isinstance(observation, Mapping):
            observation, masks = unpack_observation(observation)
        rows, phases = self._observed(observation, masks)
        if rows.shape[1] == len(self.model.classes):
            actions = self.model.flat_actions.numbers(checked_match(self, self.model, rows, phases)[0])
        else:
            actions = self._edge_actions(rows)
        return Action.on(self.model.graph, actions[0]) if np.ndim(observation) == 1 else actions

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
        action_masks: Array | None = None,
    ) -> tuple[Array, Any]:
        """The signature of Stable-Baselines3, so that its `evaluate_policy` takes this policy."""
        if episode_start is not None and np.all(episode_start):
            self.reset()
        if action_masks is not None and not isinstance(observation, Mapping):
            self._observed(observation, action_masks)
        return np.asarray(self(observation)), state

    def __repr__(self) -> str:
        return f"<Policy {self.name}>"

    def _observed(self, observation: Any, masks: Any) -> tuple[Array, Array | None]:
        """Observations as rows, and their phases. Raises if they or their masks cannot come from this environment."""
        model = self.model
        classes = len(self.model.classes)
        split = len(self.model.demand)
        given = np.asarray(observation)
        phases = None
        if model.period and given.shape[-1:] == (classes + 1,):
            given, phases = given[..., :-1], np.atleast_1d(given[..., -1])
        rows = self._counts(given, classes, model.actions("edge").observation_size)
        unbalanced = ~model.dynamics.is_state(rows[:, :classes])
        foreign = (unbalanced & (rows.max(axis=1) < MAX_COUNT)) | (rows[:, classes:] > model.max_matches).any(axis=1)
        if masks is not None and not foreign.any():
            own = model.action_masks(rows)
            # A mask may forbid more than ours does, but never less.
            wider = np.size(masks) != own.size or (np.reshape(masks, own.shape) > own).any(axis=1)
            foreign |= wider
        if foreign.any():
            raise PolicyError(
                f"The policy {self.name} was built for {model.name}, whose environment cannot give the observation "
                f"{rows[foreign.argmax()].tolist()}{'' if masks is None else ' with this mask'}. A state there "
                f"holds as much demand ({split} classes) as supply. Build the policy for the environment's own graph."
            )
        return rows, phases

    def _edges_in_row(self, row: int, state: Array) -> Array:
        """The edges matched in one row of a batch of environments. A policy with memory needs the row."""
        return checked_match(self, self.model, state[None])[1][0]

    def _edge_actions(self, observations: Array) -> Array:
        """Decide once when a slot opens, then give that decision's edges one at a time."""
        plans: dict[int, dict[bytes, int]] = vars(self).setdefault("_plans", {})
        actions = np.zeros(len(observations), dtype=np.int64)
        for row, observation in enumerate(observations):
            if observation[-1] == self.model.max_matches or observation.tobytes() not in plans.get(row, ()):
                plans[row] = {}
                ahead = observation.copy()
                edges = self._edges_in_row(row, observation[:-1].copy())
                for edge in edges[edges >= 0][: observation[-1]]:
                    plans[row][ahead.tobytes()] = edge + 1
                    ahead[[*self.model.ends[edge], -1]] -= 1
                plans[row][ahead.tobytes()] = 0
            actions[row] = plans[row][observation.tobytes()]
        return actions

    def _counts(self, x: ArrayLike, *widths: int) -> Array:
        given = np.asarray(x)
        if given.ndim in (1, 2) and given.shape[-1] in widths and given.dtype.kind in "iuf":
            with np.errstate(invalid="ignore"):
                rows = np.array(given, dtype=np.int64, ndmin=2, order="C")
            if (rows >= 0).all() and (given.dtype.kind != "f" or (rows == given).all()):
                return rows
        raise PolicyError(
            f"{self.name} takes states of {widths[0]} whole, non-negative counts, and got an array of shape "
            f"{given.shape} that is not. Give it the bare environment's observation, not features."
        )


def unpack_observation(observation: Mapping[str, Any]) -> tuple[Any, Any]:
    """The inner observation and the mask, from any layout of `ActionMaskObservation`."""
    for layout in MASK_LAYOUTS.values():
        if layout.observation in observation:
            return observation[layout.observation], observation.get(layout.mask)
    raise PolicyError(f"Expected counts or the dict of ActionMaskObservation, not the keys {list(observation)}.")


def _shaped(policy: Policy, matchings: Array, shape: tuple[int, ...]) -> Array:
    if matchings.shape not in (shape, (1, *shape)) and (matchings.ndim > 1 or matchings.size != np.prod(shape)):
        raise PolicyError(
            f"The policy {policy.name} returned the shape {matchings.shape} for states of shape {shape}. "
            "Return one integer matching vector for each state."
        )
    return matchings.reshape(shape)


def checked_match(policy: Policy, model: AnyModel, states: Array, phases: Array | None = None) -> tuple[Array, Array]:
    """A policy's matchings for a batch, and their edges. Raises unless each is feasible."""
    from gym_matching.model.actions.search import split_into_edges

    given = np.asarray(policy.match(states.copy(), phases) if policy.reads_clock else policy.match(states.copy()))
    if given.shape != states.shape or given.dtype.kind not in "biuf":
        raise PolicyError(
            f"The policy {policy.name} returned {given.dtype} of shape {given.shape} for states of shape "
            f"{states.shape}. Return one integer matching vector for each state."
        )
    whole = np.where(np.isfinite(given) & (given == given.round()), given, -1) if given.dtype.kind == "f" else given
    matchings = np.ascontiguousarray(whole, dtype=np.int64)
    edges, row = split_into_edges(model.graph, states, matchings)
    if row >= 0:
        raise PolicyError(
            f"The policy {policy.name} returned the infeasible matching {model.state_text(given[row])} in state "
            f"{model.state_text(states[row])}. A matching is at most {model.max_matches} edges, within the queues."
        )
    return matchings, edges


def require_clock(policy: Policy, model: AnyModel) -> None:
    """A policy that is blind to the hour serves any market on its graph. One that reads it needs its own period."""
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
    elsewhere = own != model and OTHER_RATES not in policy.doubt
    return joined(policy.doubt, f"made for {OTHER_RATES} ({own.name})" * elsewhere)


def add_doubt(policy: Policy, doubt: str) -> None:
    """A doubt goes into the policy's own note, and into that of every score."""
    policy.note = joined(policy.note, doubt)
    policy.doubt = joined(policy.doubt, doubt)
