"""Agents from outside this package, which see observations and give actions: the base class, and functions."""

import copy
import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

import gym_matching
from gym_matching.errors import PolicyError
from gym_matching.files.lookup import as_model, environment_attribute
from gym_matching.model import AnyModel
from gym_matching.model.actions.numbering import check_graph
from gym_matching.policy.adapters import ActionPolicy
from gym_matching.policy.base import Seed, add_doubt
from gym_matching.policy.wrapped.layers import all_layers, borrowed
from gym_matching.policy.wrapped.route import Route, sample, study, through
from gym_matching.policy.wrapped.session import Session, row_of, stacked
from gym_matching.support import Array, warn

OBSERVATIONS = "bare", "wrapped"
_TRIAL_STEPS = 100


def bare_route(model: AnyModel, action_mode: str) -> Route:
    return Route(gym.make("BipartiteMatching-v0", model=model, action_mode=action_mode).unwrapped, [])


class OutsideAgent(ActionPolicy):
    """Where its `route` is certain and it is deterministic, evaluators remember its decisions. Else it plays there.

    Attributes:
        wants_masks: Whether `respond` reads its masks.
        side_by_side: Whether it keeps the memory of each row apart, so that it can play many chains at once.
    """

    route: Route
    wants_masks = side_by_side = False

    def keep_safeguard(self, route: Route) -> None:
        """Decide as the safeguard among the wrappers of `route` would let it, if there is one."""
        if hand_over := route.hand_over:
            self.guard(hand_over, gym_matching.make_policy(hand_over.baseline, as_model(route.env)))

    def respond(self, observations: list[Any], masks: list[Array]) -> Sequence[Any]:
        """The actions for these rows of an environment, which go on from the last call."""
        raise NotImplementedError

    def respond_to_batch(self, observations: Any, masks: Array) -> Any:
        raise NotImplementedError

    def act(self, observations: Array, masks: Array) -> Array:
        if self.route.stages is None:
            raise PolicyError(
                f"The policy {self.name} is not a deterministic function of the state: what it sees or does depends on "
                f"{', '.join(self.route.unknown) or 'its environment'}. Score it with gm.evaluate or gm.benchmark."
            )
        return np.asarray(self.respond_to_batch(through(self.route.stages, observations, masks), masks))

    def warn_if_unsure(self) -> None:
        """For a method that cannot play in the environment."""
        if self.route.stages is not None and self.route.unknown:
            warn(
                f"{', '.join(self.route.unknown)} changed nothing in a short trial, so this result leaves it out. "
                "gm.evaluate plays through it."
            )


class FunctionPolicy(OutsideAgent):
    """A function from one observation to an action or, if `batched`, from many to many.

    If it has a parameter named `action_mask` or `action_masks`, that gets the mask as booleans.
    """

    def __init__(
        self, function: Callable[..., Any], route: Route, model: AnyModel, invalid_action: str, batched: bool
    ) -> None:
        super().__init__(model, environment_attribute(route.env, "action_mode"), invalid_action)
        self.function, self.route, self.batched = function, route, batched
        self.name = getattr(function, "__name__", type(function).__name__)
        try:
            parameters = inspect.signature(getattr(function, "forward", function)).parameters
        except (TypeError, ValueError):
            parameters = {}  # type: ignore[assignment]
        self._mask_name = next((name for name in ("action_mask", "action_masks") if name in parameters), "")
        self.wants_masks = bool(self._mask_name)

    def _call(self, observation: Any, mask: Array | None) -> Any:
        return self.function(observation, **{self._mask_name: mask}) if self._mask_name else self.function(observation)

    def respond(self, observations: list[Any], masks: list[Array]) -> Sequence[Any]:
        if self.batched:
            return list(np.asarray(self._call(stacked(observations), np.array(masks))))
        return [self._call(observations[0], masks[0] if masks else None)]

    def respond_to_batch(self, observations: Any, masks: Array) -> Any:
        masks = masks.copy() if self.wants_masks else masks
        if self.batched:
            return self._call(observations, masks)
        rows = (
            observations
            if isinstance(observations, np.ndarray)
            else (row_of(observations, k) for k in range(len(masks)))
        )
        actions = [self._call(row, mask) for row, mask in zip(rows, masks, strict=True)]
        for action in actions[:1]:
            check_graph(action, self.model.graph)
        return actions

    def reset(self, seed: Seed = None) -> None:
        """A callable object's own `reset` is called, with the seed if it takes one."""
        if callable(reset := getattr(getattr(self.function, "__self__", self.function), "reset", None)):
            reset(**{"seed": seed} if "seed" in inspect.signature(reset).parameters else {})

    def with_function(self, function: Callable[..., Any]) -> "FunctionPolicy":
        other = copy.copy(self)
        other.function = function
        return other


def _fits(policy: FunctionPolicy, route: Route) -> bool:
    """Whether a copy of the function gives feasible actions for a while, on the observations of this route."""
    with suppress(Exception):
        policy = policy.with_function(cloudpickle.loads(cloudpickle.dumps(policy.function)))
    with borrowed(route.env, policy.model, "raise") as endless, np.errstate(all="ignore"):
        session = Session(endless)
        observations = session.reset([np.random.default_rng(0)])
        try:
            for _ in range(_TRIAL_STEPS):
                observations = session.step(policy.respond(observations, session.masks()))
        except Exception:
            return False
    return True


def _meant_observation(policy: FunctionPolicy, route: Route) -> str:
    """A function that works on the bare counts may have been written for them, so it never gets others in silence."""
    if not _fits(policy, bare_route(policy.model, policy.actions.mode)):
        return "wrapped"
    meant = "wrapped" if _fits(policy, route) else "bare"
    why = "though it runs on the bare counts too" if meant == "wrapped" else "since it fails on the wrapped one"
    warn(
        f"The function {policy.name} gets the {meant} observation, {why}. "
        "Say which you mean: gm.as_policy(function, env, observation='wrapped') or observation='bare'."
    )
    return meant


def _reads_the_environment(policy: FunctionPolicy) -> bool:
    """Whether the function refers to its environment, and answers otherwise once that has moved on."""
    function, layers = policy.function, all_layers(policy.route.env)
    named = [*vars(getattr(function, "__self__", function)).values()] if hasattr(function, "__dict__") else []
    with suppress(TypeError, ValueError):
        found = inspect.getclosurevars(function)
        named += [*found.nonlocals.values(), *found.globals.values(), *(function.__defaults__ or ())]
    if not any(value is layer or getattr(value, "__self__", None) is layer for value in named for layer in layers):
        return False
    actions: list[Any] = []

    def choose(observation: Any, mask: Array) -> Any:
        actions.append(policy.respond([observation], [mask])[0])
        return actions[-1]

    with borrowed(policy.route.env, policy.model, "clip") as endless:
        samples = sample(policy.model, [Session(endless)], choose)
        try:
            return any(
                policy.respond([each.seen], [each.mask])[0] != action
                for each, action in zip(samples, actions, strict=True)
            )
        except Exception:
            return True


def function_policy(
    function: Callable[..., Any],
    model: AnyModel,
    env: Any,
    action_mode: str,
    invalid_action: str | None,
    batched: bool,
    observation: str | None,
) -> FunctionPolicy:
    """`env` is the user's environment, or None."""
    own = env is not None and environment_attribute(env, "action_mode") == action_mode
    route = study(env, model) if own else bare_route(model, action_mode)
    policy = FunctionPolicy(function, route, model, invalid_action or "raise", batched)
    policy.keep_safeguard(route)
    if not route.same_observations:
        observation = observation or _meant_observation(policy, route)
        add_doubt(policy, f"it gets the {observation} observation")
    if observation == "bare" and not route.same_observations:
        policy.route = (
            route.past_observation_wrappers([])
            if route.hand_over or not route.same_actions
            else bare_route(model, action_mode)
        )
    if not policy.route.changes_nothing:  # The user's environment says what a masked action does.
        policy.invalid_action = invalid_action or environment_attribute(env, "invalid_action")
    if own and policy.route.stages is not None and not policy.route.bare and _reads_the_environment(policy):
        policy.route = replace(policy.route, stages=None)
    return policy
