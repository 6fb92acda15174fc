"""`as_policy`, through which every function takes its policy."""

import copy
import os
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple, TypeAlias, cast

from gym_matching.arguments import one_of
from gym_matching.errors import PolicyError
from gym_matching.interop.agent import ExternalAgent
from gym_matching.interop.effects import analyse_wrappers, no_wrappers
from gym_matching.interop.functions import OBSERVATIONS, FunctionPolicy, function_policy
from gym_matching.interop.layers import Layer, all_layers, has_workers
from gym_matching.interop.libraries import PredictingModel, is_predicting_model
from gym_matching.interop.sb3 import SB3Policy
from gym_matching.interop.scoring_mode import ENVIRONMENT_LOCK
from gym_matching.interop.wrapper_classes import may_change_actions
from gym_matching.lookup import ModelLike, as_model, environment_attribute, refuse_log, require_markov
from gym_matching.model import AnyModel
from gym_matching.model.actions.numbering import ACTION_MODES
from gym_matching.model.log import ArrivalLog
from gym_matching.policy.base import Policy, add_doubt, doubts_about, require_clock
from gym_matching.policy.registry import policy_from_text
from gym_matching.support import Array, warn

PolicyLike: TypeAlias = str | os.PathLike[str] | Policy | Callable[..., object] | PredictingModel
"""A name, a saved agent's path, a `Policy`, a function of the observation, or a Stable-Baselines3 model."""

_DECISION_METHODS = {"decide", "match", "act", "rule"}  # The evaluators reach a `Policy` through one of these.


def as_policy(
    policy: PolicyLike,
    model: ModelLike,
    *,
    action_mode: str | None = None,
    invalid_action: str | None = None,
    transform: Callable[[Array], object] | None = None,
    batched: bool = False,
    deterministic: bool = True,
    observation: str | None = None,
) -> Policy:
    """Convert a name, a saved agent, a function or a Stable-Baselines3 model to a `Policy`.

    Every function that takes a policy calls this, so you need it only to give one of its options.

    Args:
        policy: A baseline's name with optional parameters (`"h-mwt:tau=13,beta=3"`), a saved agent's path, a `Policy`,
            a function from an observation to an action, or a Stable-Baselines3 or sb3-contrib model. A function with a
            parameter named `action_mask` or `action_masks` gets the mask too.
        model: A model, a market, a scenario's name, a model file, or an environment. A function or a Stable-Baselines3
            model acts through that environment's wrappers. A name or a `Policy` acts on the queues themselves.
        action_mode: How a function numbers its actions: `"flat"` or `"edge"`. The default is the environment's mode,
            or `"flat"` without an environment.
        invalid_action: What an infeasible action does: `"raise"`, `"clip"` or `"noop"`. The default is the
            environment's rule, but `"raise"` for a function whose observations and actions no wrapper changes.
        transform: For a Stable-Baselines3 model without its environment, a function from a batch of bare observations
            to what the network takes.
        batched: Whether the function maps a batch of observations to as many actions in one call.
        deterministic: Give False for a function with memory or randomness. Its decisions are then not cached, and it
            is evaluated in one unbroken replication.
        observation: Which observation the agent takes behind wrappers: `"wrapped"` or `"bare"`. Giving it ends the
            warnings that this had to be guessed, or could not be checked.

    Returns:
        A policy for the graph of `model`.

    Raises:
        PolicyError: If `policy` is none of the above, was made for another graph, or was trained on other observations
            than it would get.
        ModelError: If `model` does not stand for a model or a market.
        ValueError: If an option has an unknown value.

    Example:
        >>> import gym_matching as gm
        >>> def last_feasible(observation, action_mask):
        ...     return action_mask.nonzero()[0][-1]
        >>> policy = gm.as_policy(last_feasible, "N")
        >>> policy.name
        'last_feasible'
        >>> policy.decide([[1, 0, 1, 0]]).tolist()
        [[1, 0, 1, 0]]
    """
    env = _environment(model)
    may_touch_environment = env is not None or is_predicting_model(policy)  # Such a model may hold one.
    with ENVIRONMENT_LOCK if may_touch_environment else nullcontext():
        model = as_model(model)
        if isinstance(policy, str | os.PathLike):
            return _beside_wrappers(policy_from_text(policy, model), model, env)

        action_mode = action_mode or environment_attribute(env, "action_mode") or "flat"
        action_mode = one_of(action_mode, "action_mode", ACTION_MODES)
        if observation:
            observation = one_of(observation, "observation", OBSERVATIONS)

        if isinstance(policy, Policy):
            _check_policy(policy, model)
            ignored_env = None if isinstance(policy, ExternalAgent) else env
            return _beside_wrappers(_honouring_overrides(policy, model, action_mode), model, ignored_env)
        if is_predicting_model(policy):
            return SB3Policy(policy, model, env, invalid_action, transform, observation)
        if not callable(policy) or isinstance(policy, type):
            raise PolicyError(
                f"{policy!r} is not a policy. Give a name, a saved agent's path, a Policy instance, "
                "a function from observation to action, or a Stable-Baselines3 model."
            )
        if transform is not None:
            raise PolicyError("transform goes with a Stable-Baselines3 model. Call it inside your function instead.")
        return function_policy(policy, model, env, action_mode, invalid_action, batched, deterministic, observation)


def _environment(model: ModelLike) -> Layer | None:
    """`model` itself, if it is an environment. The three kinds of those share no base class."""
    return cast(Layer, model) if hasattr(model, "unwrapped") else None


def _check_policy(policy: Policy, model: AnyModel) -> None:
    if not model.shares_policies_with(getattr(policy, "model", model)):
        raise PolicyError(
            f"The policy {policy.name} was built for another graph ({policy.model.name}). Build it for {model.name}."
        )
    require_clock(policy, model)


def _beside_wrappers(policy: Policy, model: AnyModel, env: Layer | None) -> Policy:
    """A policy that acts on the queues themselves, with a doubt if the wrappers of `env` would matter."""
    if env is None or not any(has_workers(layer) or may_change_actions(layer) for layer in all_layers(env)):
        return policy
    try:
        names = ", ".join(analyse_wrappers(env, model).restricting_wrappers)
        doubt = f"it ran without the wrapper {names}, which changes or forbids actions" if names else ""
    except Exception:  # The policy does not need the wrappers, so one that cannot be run must not stop it.
        doubt = "it ran without the environment's wrappers, which end episodes or could not be tried"
    if not doubt:
        return policy
    warn(
        f"The policy {policy.name} acts on the queues themselves, so wrappers that change actions or episodes are "
        "ignored. To act through them, pass a function: lambda observation: policy(observation)."
    )
    policy = copy.copy(policy)  # The doubt belongs to this environment, and not to the user's policy.
    add_doubt(policy, doubt)
    return policy


class _PredictAsFunction:
    """A policy's `predict` method as a function from an observation to an action, with the policy's `reset`."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.reset = policy.reset

    def __call__(self, observation: Array) -> object:
        action, _ = self.policy.predict(observation)
        return action


def _overriding_function(policy: Policy) -> Callable[..., object] | None:
    """The policy as a function, if it overrides `__call__` or `predict` more recently than any decision method."""
    for owner in policy, *type(policy).__mro__:
        defined = getattr(owner, "__dict__", {}).keys()
        if owner is Policy or _DECISION_METHODS & defined:
            break
        if "__call__" in defined:
            return policy
        if "predict" in defined:
            return _PredictAsFunction(policy)
    return None


def _honouring_overrides(policy: Policy, model: AnyModel, action_mode: str) -> Policy:
    """A subclass that overrides only `__call__` or `predict` acts by that method, so that method is evaluated."""
    function = _overriding_function(policy)
    if function is None:
        return policy
    adapted = FunctionPolicy(function, no_wrappers(model, action_mode), model, "raise", batched=False)
    adapted.name = policy.name
    adapted.note = policy.note
    adapted.doubt = doubts_about(policy, model)
    adapted.deterministic = policy.deterministic
    return adapted


class EvaluationTarget(NamedTuple):
    """What a policy is evaluated on: the first argument of an evaluator, resolved."""

    model: AnyModel
    log: ArrivalLog | None  # The log that the environment replays, if it does.
    env: Layer | None  # The user's environment, if the argument was one.

    def policy(self, policy: PolicyLike) -> Policy:
        """Convert a policy, with the wrappers and the options of the environment if there is one."""
        return as_policy(policy, self.model if self.env is None else self.env)


def evaluation_target(model: ModelLike) -> EvaluationTarget:
    """The model that an argument stands for, with its environment and log if it has them."""
    env = _environment(model)
    if env is None:
        return EvaluationTarget(as_model(model), log=None, env=None)
    with ENVIRONMENT_LOCK:
        return EvaluationTarget(as_model(env), environment_attribute(env, "log"), env)


def policy_and_markov_model(policy: PolicyLike, model: ModelLike, what: str) -> tuple[Policy, AnyModel]:
    """Convert the arguments of the exact method named `what`, which can follow neither a log nor a cycle of rates."""
    target = evaluation_target(model)
    refuse_log(target.log, what)
    require_markov(target.model, what)
    return target.policy(policy), target.model
