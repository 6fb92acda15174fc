"""`as_policy`, through which every function takes its policy."""

import os
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple, Protocol, TypeAlias

from gym_matching.arguments import one_of
from gym_matching.errors import PolicyError
from gym_matching.interop.agent import ExternalAgent
from gym_matching.interop.effects import bare_route, study
from gym_matching.interop.functions import OBSERVATIONS, FunctionPolicy, function_policy
from gym_matching.interop.layers import Layer
from gym_matching.interop.sb3 import SB3Policy
from gym_matching.interop.scoring_mode import TURNS
from gym_matching.lookup import ModelLike, as_model, environment_attribute, refuse_log, require_markov
from gym_matching.model import AnyModel
from gym_matching.model.actions.numbering import ACTION_MODES
from gym_matching.model.log import ArrivalLog
from gym_matching.policy.base import Policy, doubts_about, require_clock
from gym_matching.policy.registry import policy_from_text
from gym_matching.support import Array, warn


class PredictingModel(Protocol):
    """A Stable-Baselines3 or sb3-contrib model."""

    @property
    def observation_space(self) -> object: ...

    @property
    def action_space(self) -> object: ...

    @property
    def predict(self) -> Callable[..., object]: ...


PolicyLike: TypeAlias = str | os.PathLike[str] | Policy | Callable[..., object] | PredictingModel
"""A name, a saved agent's path, a `Policy`, a function of the observation, or a Stable-Baselines3 model."""


class _Predicting:
    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.reset = policy.reset

    def __call__(self, observation: Array) -> Any:
        return self.policy.predict(observation)[0]


def _as_it_acts(policy: Policy, model: AnyModel, mode: str) -> Policy:
    """A subclass that rewrites `__call__` or `predict`, and not `decide`, acts by that method. So that is scored."""
    for owner in policy, *type(policy).__mro__:
        own = getattr(owner, "__dict__", {})
        if owner is Policy or {"decide", "match", "act", "rule"} & own.keys():
            break
        if {"__call__", "predict"} & own.keys():
            function = policy if "__call__" in own else _Predicting(policy)
            acting = FunctionPolicy(function, bare_route(model, mode), model, "raise", batched=False)
            acting.name = policy.name
            acting.note = policy.note
            acting.doubt = doubts_about(policy, model)
            acting.deterministic = policy.deterministic
            return acting
    return policy


def _checked_policy(policy: Policy, model: AnyModel, env: Layer | None, mode: str) -> Policy:
    if not model.shares_policies_with(getattr(policy, "model", model)):
        raise PolicyError(
            f"The policy {policy.name} was built for another graph ({policy.model.name}). Build it for {model.name}."
        )
    require_clock(policy, model)
    if env is not None and not isinstance(policy, ExternalAgent) and not study(env, model).same_actions:
        warn(
            f"The policy {policy.name} acts on the queues themselves, so wrappers that change actions play no "
            "part. To play through them, pass a function: lambda observation: policy(observation)."
        )
    return _as_it_acts(policy, model, mode)


def _environment(model: ModelLike) -> Layer | None:
    return model if hasattr(model, "unwrapped") else None


def as_policy(
    policy: PolicyLike,
    model: ModelLike,
    *,
    action_mode: str | None = None,
    invalid_action: str | None = None,
    transform: Callable[[Array], Any] | None = None,
    batched: bool = False,
    deterministic: bool = True,
    observation: str | None = None,
) -> Policy:
    """The `Policy` that `policy` stands for on `model`.

    Args:
        policy: A registered name, a saved agent's path, a `Policy`, a function from an observation to an
            action, or a Stable-Baselines3 or sb3-contrib model. A function with a parameter `action_mask` gets
            the mask too.
        model: The model, or an environment. A function or a Stable-Baselines3 model acts through that
            environment's wrappers.
        action_mode: How a function numbers its actions. The default is the environment's, or "flat".
        invalid_action: What a masked action does. The default is the environment's rule, but "raise" for a
            function that no wrapper stands in front of.
        transform: For a Stable-Baselines3 model without its environment: maps a batch of bare
            observations to what the network takes.
        batched: The function maps (n, size) observations to n actions in one call.
        deterministic: Give False for a function with memory or chance. It then plays one unbroken chain.
        observation: "wrapped" or "bare": which the agent takes. Saying so ends the warnings about it.
    """
    env = _environment(model)
    is_sb3 = all(hasattr(policy, name) for name in ("predict", "observation_space", "action_space"))
    with TURNS if env is not None or is_sb3 else nullcontext():
        resolved = as_model(model)
        if isinstance(policy, str | os.PathLike):
            return policy_from_text(policy, resolved)
        mode = one_of(action_mode or environment_attribute(env, "action_mode") or "flat", "action_mode", ACTION_MODES)
        observation = observation and one_of(observation, "observation", OBSERVATIONS)
        if isinstance(policy, Policy):
            return _checked_policy(policy, resolved, env, mode)
        if is_sb3:
            return SB3Policy(policy, resolved, env, invalid_action, transform, observation)
        if not callable(policy) or isinstance(policy, type):
            raise PolicyError(
                f"{policy!r} is not a policy. Give a name, a saved agent's path, a Policy instance, "
                "a function from observation to action, or a Stable-Baselines3 model."
            )
        if transform is not None:
            raise PolicyError("transform goes with a Stable-Baselines3 model. Call it inside your function instead.")
        return function_policy(policy, resolved, env, mode, invalid_action, batched, deterministic, observation)


class Setting(NamedTuple):
    """What the first argument of an evaluator stands for."""

    model: AnyModel
    log: ArrivalLog | None  # That an environment replays.
    env: Layer | None

    def policy(self, policy: PolicyLike) -> Policy:
        """An environment lends the policy its wrappers and options."""
        return as_policy(policy, self.model if self.env is None else self.env)


def setting_of(model: ModelLike) -> Setting:
    if (env := _environment(model)) is None:
        return Setting(as_model(model), None, None)
    with TURNS:
        return Setting(as_model(env), environment_attribute(env, "log"), env)


def steady_policy_and_model(policy: PolicyLike, model: ModelLike, what: str) -> tuple[Policy, AnyModel]:
    """Both arguments of `what`, which is exact, and so can follow neither a log nor a cycle."""
    setting = setting_of(model)
    refuse_log(setting.log, what)
    require_markov(setting.model, what)
    return setting.policy(policy), setting.model
