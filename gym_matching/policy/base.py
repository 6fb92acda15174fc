"""`Policy`: a rule from states to matchings, usable in an environment and in every evaluator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_matching._support import Array
from gym_matching.errors import PolicyError
from gym_matching.files.lookup import ModelLike, as_model
from gym_matching.model import Model

Seed = int | np.random.SeedSequence | None


class Policy:
    """Subclass this and write `decide`, which maps a batch of states to a batch of matching vectors.

    Attributes:
        deterministic: Whether the decision depends on X alone, so that evaluators may remember it.
            A policy with memory or chance sets this to False and implements `reset`. Each simulated
            chain then gets its own deep copy, which sees that chain's states in order.
        name: The label in tables and errors. It defaults to the class's name.
        note: What a reader of its score should know. The benchmark table prints it.
    """

    deterministic = True
    name = ""
    note = ""

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name") or cls.__name__
        if "_play" not in vars(cls) and {"decide", "match"} & vars(cls).keys():
            cls._compiled = False  # The parent's compiled loop would bypass the new rule.
        elif "_play" in vars(cls):
            cls._compiled = True

    def __init__(self, model: ModelLike) -> None:
        self.model = as_model(model)

    def decide(self, states: Array) -> Array:
        """Matching vectors for (n, classes) integer states."""
        raise NotImplementedError(f"{self.name} must implement decide(states).")

    def reset(self, seed: Seed = None) -> None:
        """Forget the past and, given a seed, restart the random numbers."""

    def match(self, x: ArrayLike) -> Array:
        """The matching vector for one state, or for each row of (n, classes) states."""
        return np.asarray(self.decide(self._counts(x, len(self.model.classes)))).reshape(np.shape(x))

    def __call__(self, observation: Any) -> Any:
        """The action for `env.step`, or an array of actions for a batch. Both action modes work."""
        if isinstance(observation, Mapping):
            observation = observation["observation"]
        classes = len(self.model.classes)
        rows = self._counts(observation, classes, classes + 1)
        if rows.shape[1] == classes:
            actions = self.model._flat_actions.numbers(checked_match(self, self.model, rows)[0])
        else:
            actions = self._edge_actions(rows)
        return int(actions[0]) if np.ndim(observation) == 1 else actions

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
        return np.asarray(self(observation)), state

    def __repr__(self) -> str:
        return f"<Policy {self.name}>"

    _compiled = False

    def _play(self, queue: Array, demand: Array, supply: Array) -> Array:
        """Run one chain in compiled code from `queue`, which is updated, through the given arrivals.

        Returns each slot's edges as (slots, max_matches), padded with −1.
        """
        raise NotImplementedError

    def _match_stream(self, stream: int, state: Array) -> Array:
        """The edges matched in one row of a batch of environments. A policy with memory needs the row."""
        return checked_match(self, self.model, state[None])[1][0]

    def _edge_actions(self, observations: Array) -> Array:
        """Decide once when a slot opens, then give that decision's edges one at a time."""
        plans: dict[int, dict[bytes, int]] = vars(self).setdefault("_plans", {})
        actions = np.zeros(len(observations), dtype=np.int64)
        for row, observation in enumerate(observations):
            if observation[-1] == self.model.max_matches or observation.tobytes() not in plans.get(row, ()):
                plans[row], ahead = {}, observation.copy()
                edges = self._match_stream(row, observation[:-1].copy())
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


def checked_match(policy: Policy, model: Model, states: Array) -> tuple[Array, Array]:
    """A policy's matchings for a batch, and their edges. Raises unless each is feasible."""
    from gym_matching.model.actions.search import split_into_edges

    given = np.asarray(policy.match(states.copy()))
    if given.shape != states.shape or given.dtype.kind not in "biuf":
        raise PolicyError(
            f"The policy {policy.name} returned {given.dtype} of shape {given.shape} for states of shape "
            f"{states.shape}. Return one integer matching vector for each state."
        )
    whole = np.where(np.isfinite(given) & (given == given.round()), given, -1) if given.dtype.kind == "f" else given
    matchings = np.ascontiguousarray(whole, dtype=np.int64)
    edges = np.empty((len(states), model.max_matches), dtype=np.int64)
    if (row := split_into_edges(states, matchings, model.ends, edges)) >= 0:
        raise PolicyError(
            f"The policy {policy.name} returned the infeasible matching {model.state_text(given[row])} in state "
            f"{model.state_text(states[row])}. A matching is at most {model.max_matches} edges, within the queues."
        )
    return matchings, edges
