"""Functions from observations to actions, as policies."""

import copy
import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np

from gym_matching.envs.common import Scoring
from gym_matching.interop.agent import ExternalAgent
from gym_matching.interop.effects import Route, bare_route, study
from gym_matching.interop.layers import Layer
from gym_matching.interop.scoring_mode import borrowed
from gym_matching.interop.spaces import row_of, stacked
from gym_matching.interop.stepper import EnvStepper
from gym_matching.lookup import environment_attribute
from gym_matching.model import AnyModel
from gym_matching.model.actions.numbering import check_graph
from gym_matching.policy.base import Seed, add_doubt
from gym_matching.support import Array, warn

OBSERVATIONS = "bare", "wrapped"
_TRIAL_STEPS = 100


class FunctionPolicy(ExternalAgent):
    """A function from one observation to an action or, if `batched`, from many to many.

    If it has a parameter named `action_mask` or `action_masks`, that gets the mask as booleans.

    Attributes:
        in_own_environment: Whether `route` leads through the user's environment, which the function may refer to.
    """

    in_own_environment = False

    def __init__(
        self, function: Callable[..., Any], route: Route, model: AnyModel, invalid_action: str, batched: bool
    ) -> None:
        super().__init__(model, environment_attribute(route.env, "action_mode"), invalid_action)
        self.function = function
        self.batched = batched
        self.take_route(route)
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

    def snapshot(self) -> "FunctionPolicy":
        """A copy with the memory that the function has now. One that may refer to its environment cannot be copied:
        the copy would read a copy of that environment, which never moves."""
        other = copy.copy(self)
        if not self.in_own_environment:
            with suppress(Exception):
                other.function = cloudpickle.loads(cloudpickle.dumps(self.function))
        return other


def _fits(policy: FunctionPolicy, bare: bool) -> bool:
    """Whether the function gives feasible actions for a while, on the bare or on the wrapped observations."""
    with borrowed(policy.route.env, Scoring(policy.model, "raise")) as env, np.errstate(all="ignore"):
        session = EnvStepper(env)
        observations = session.reset([np.random.default_rng(0)])
        try:
            for _ in range(_TRIAL_STEPS):
                seen = session.bare_observations() if bare else observations
                observations = session.step(policy.respond(seen, session.masks()))
        except Exception:
            return False
    return True


def _meant_observation(policy: FunctionPolicy) -> str:
    """A function that works on the bare counts may have been written for them, so it never gets others in silence."""
    if not _fits(policy, bare=True):
        return "wrapped"
    meant = "wrapped" if _fits(policy, bare=False) else "bare"
    why = "though it runs on the bare counts too" if meant == "wrapped" else "since it fails on the wrapped one"
    warn(
        f"The function {policy.name} gets the {meant} observation, {why}. "
        "Say which you mean: gm.as_policy(function, env, observation='wrapped') or observation='bare'."
    )
    return meant


def function_policy(
    function: Callable[..., Any],
    model: AnyModel,
    env: Layer | None,
    action_mode: str,
    invalid_action: str | None,
    batched: bool,
    deterministic: bool,
    observation: str | None,
) -> FunctionPolicy:
    """`env` is the user's environment, or None."""
    own = env is not None and environment_attribute(env, "action_mode") == action_mode
    if env is not None and not own and not study(env, model).changes_nothing:
        warn(
            f"action_mode={action_mode!r} is not this environment's, so its wrappers play no part for the function. "
            "Leave action_mode out, or make the environment in that mode."
        )
    route = study(env, model) if own else bare_route(model, action_mode)
    policy = FunctionPolicy(function, route, model, invalid_action or "raise", batched)
    policy.deterministic = deterministic
    policy.in_own_environment = own
    if not route.same_observations:
        observation = observation or _meant_observation(policy)
        add_doubt(policy, f"it gets the {observation} observation")
        if observation == "bare":
            policy.take_route(route.past_observation_wrappers([]))
    if not policy.route.changes_nothing:  # The user's environment says what a masked action does.
        policy.invalid_action = invalid_action or environment_attribute(env, "invalid_action")
    if own:
        policy.play_unless_it_repeats_itself()
    return policy
