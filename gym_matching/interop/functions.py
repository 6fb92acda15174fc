"""Functions from observations to actions, as policies."""

import copy
import inspect
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, cast

import cloudpickle
import numpy as np
from gymnasium import spaces

from gym_matching.envs.common import EvaluationSettings
from gym_matching.interop.agent import ExternalAgent
from gym_matching.interop.effects import WrapperEffects, analyse_wrappers, no_wrappers
from gym_matching.interop.layers import Layer, single_action_space
from gym_matching.interop.scoring_mode import scoring_mode
from gym_matching.interop.spaces import Batch, Element, row_of, stacked
from gym_matching.interop.stepper import EnvStepper
from gym_matching.lookup import environment_attribute
from gym_matching.model import AnyModel
from gym_matching.model.actions.numbering import check_graph
from gym_matching.policy.base import Seed, add_doubt
from gym_matching.support import Array, warn

OBSERVATIONS = "bare", "wrapped"
_TRIAL_STEPS = 100  # For finding which kind of observation a function can take.


def _mask_parameter(function: Callable[..., object]) -> str | None:
    """The name of the parameter that takes the action mask. A PyTorch module declares it on `forward`."""
    try:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters
    except (TypeError, ValueError):  # A built-in function may have no signature.
        return None
    return next((name for name in ("action_mask", "action_masks") if name in parameters), None)


class FunctionPolicy(ExternalAgent):
    """A function from one observation to an action or, if `batched`, from many to many.

    If it has a parameter named `action_mask` or `action_masks`, that gets the mask as booleans.

    Attributes:
        in_own_environment: Whether it acts in the user's environment, to which the function may hold a reference.
    """

    in_own_environment = False

    def __init__(
        self, function: Callable[..., Any], effects: WrapperEffects, model: AnyModel, invalid_action: str, batched: bool
    ) -> None:
        super().__init__(model, environment_attribute(effects.env, "action_mode"), invalid_action)
        self.function = function
        self.batched = batched
        self.set_effects(effects)
        self.name = getattr(function, "__name__", type(function).__name__)
        self._mask_parameter = _mask_parameter(function)
        self.wants_masks = self._mask_parameter is not None
        self._has_composite_actions = isinstance(single_action_space(effects.env), spaces.Dict | spaces.Tuple)

    def _call(self, observation: Element, mask: Array | None) -> Element:
        if self._mask_parameter is None:
            return self.function(observation)
        return self.function(observation, **{self._mask_parameter: mask})

    def respond(self, observations: Sequence[Element], masks: list[Array]) -> Sequence[Element]:
        if self.batched:
            actions = self._call(stacked(observations, self.effects.space), np.array(masks))
            if self._has_composite_actions:
                return [row_of(cast(Batch, actions), row) for row in range(len(observations))]
            return list(np.asarray(actions))
        return [self._call(observations[0], masks[0] if masks else None)]

    def respond_to_batch(self, observations: Batch, masks: Array) -> Array | list[Element]:
        if self.wants_masks:
            masks = masks.copy()  # The function may write to them.
        if self.batched:
            return np.asarray(self._call(observations, masks))
        rows: Iterable[Element]
        if isinstance(observations, np.ndarray):
            rows = observations
        else:
            rows = (row_of(observations, row) for row in range(len(masks)))
        actions = [self._call(row, mask) for row, mask in zip(rows, masks, strict=True)]
        if actions:
            check_graph(actions[0], self.model.graph)
        return actions

    def reset(self, seed: Seed = None) -> None:
        """Call the `reset` of a callable object, or of a method's object, with the seed if it takes one."""
        owner = getattr(self.function, "__self__", self.function)
        reset = getattr(owner, "reset", None)
        if not callable(reset):
            return
        if "seed" in inspect.signature(reset).parameters:
            reset(seed=seed)
        else:
            reset()

    def snapshot(self) -> "FunctionPolicy":
        """A copy with the memory that the function has now.

        A function that may refer to its environment is shared, because its copy would read a copy of that environment,
        which never steps.
        """
        other = copy.copy(self)
        if not self.in_own_environment:
            with suppress(Exception):
                other.function = cloudpickle.loads(cloudpickle.dumps(self.function))
        return other


def function_policy(
    function: Callable[..., object],
    model: AnyModel,
    env: Layer | None,
    action_mode: str,
    invalid_action: str | None,
    batched: bool,
    deterministic: bool,
    observation: str | None,
) -> FunctionPolicy:
    """The policy of a function, behind the wrappers of the user's `env` if there is one. See `as_policy`."""
    ignores_wrappers = False
    if env is not None and environment_attribute(env, "action_mode") != action_mode:
        ignores_wrappers = not analyse_wrappers(env, model).changes_nothing
        if ignores_wrappers:
            warn(
                f"action_mode={action_mode!r} is not this environment's, so its wrappers are ignored for the function. "
                "Leave action_mode out, or make the environment in that mode."
            )
        env = None
    effects = no_wrappers(model, action_mode) if env is None else analyse_wrappers(env, model)
    policy = FunctionPolicy(function, effects, model, invalid_action or "raise", batched)
    policy.deterministic = deterministic
    if ignores_wrappers:
        add_doubt(policy, "it ran without its environment's wrappers, which are for the other action mode")
    if env is None:
        return policy

    policy.in_own_environment = True
    if not effects.same_observations:
        observation = observation or _guess_observation(policy)
        add_doubt(policy, f"it gets the {observation} observation")
        if observation == "bare":
            policy.set_effects(effects.skipping_observation_wrappers([]))
    if not policy.effects.changes_nothing:  # Behind wrappers, the environment says what an infeasible action does.
        policy.invalid_action = invalid_action or environment_attribute(env, "invalid_action")
    policy.check_repeatability()
    return policy


def _guess_observation(policy: FunctionPolicy) -> str:
    """Which observation to give. A function that runs on the bare one may be written for it, so the user is warned."""
    if not _runs_on(policy, "bare"):
        return "wrapped"
    if _runs_on(policy, "wrapped"):
        choice = "wrapped"
        reason = "though it runs on the bare counts too"
    else:
        choice = "bare"
        reason = "since it fails on the wrapped one"
    warn(
        f"The function {policy.name} gets the {choice} observation, {reason}. "
        "Say which you mean: gm.as_policy(function, env, observation='wrapped') or observation='bare'."
    )
    return choice


def _runs_on(policy: FunctionPolicy, observation: str) -> bool:
    """Whether the function gives feasible actions throughout a short trial on this kind of observation."""
    with scoring_mode(policy.effects.env, EvaluationSettings(policy.model, "raise")) as env, np.errstate(all="ignore"):
        stepper = EnvStepper(env)
        wrapped = stepper.reset([np.random.default_rng(0)])
        try:
            for _ in range(_TRIAL_STEPS):
                shown = stepper.bare_observations() if observation == "bare" else wrapped
                wrapped = stepper.step(policy.respond(shown, stepper.masks()))
        except Exception:
            return False
    return True
