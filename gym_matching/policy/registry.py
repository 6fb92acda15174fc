"""Policies by name, and `as_policy`, through which every function takes its policy."""

import inspect
import os
import re
from collections.abc import Callable
from typing import Any, TypeAlias

from gym_matching.errors import PolicyError, suggest
from gym_matching.files.lookup import ModelLike, as_model, environment_attribute
from gym_matching.model import AnyModel, Market
from gym_matching.model.actions.numbering import ACTION_MODES
from gym_matching.policy.base import Policy, add_doubt, doubts_about
from gym_matching.policy.outside import OBSERVATIONS, FunctionPolicy, bare_route, function_policy
from gym_matching.policy.sb3 import SB3Policy
from gym_matching.policy.wrapped.route import study
from gym_matching.support import Array, load_entry_point, one_of, warn

PolicyLike: TypeAlias = Any
"""A name, a saved agent's path, a `Policy`, a function of the observation, or a Stable-Baselines3 model."""

BASELINES = {
    "h-mwt": "gym_matching.baselines:HMWT",
    "maxweight": "gym_matching.baselines:MaxWeight",
    "longest": "gym_matching.baselines:Longest",
    "priority": "gym_matching.baselines:Priority",
    "maxweight-arrival": "gym_matching.baselines:MaxWeightArrival",
    "fcfs": "gym_matching.baselines:FCFS",
    "flow": "gym_matching.baselines:Flow",
    "lookahead": "gym_matching.baselines:Lookahead",
    "random": "gym_matching.baselines:Random",
}
MARKET_BASELINES = {
    "greedy": "gym_matching.baselines:Greedy",
    "longest": BASELINES["longest"],
    "lp": "gym_matching.baselines:LP",
    "fcfs": "gym_matching.baselines:MarketFCFS",
    "priority": BASELINES["priority"],
    "random": BASELINES["random"],
}
SHIPPED_AGENTS = {name: f"gym_matching.agents.shipped:{name}" for name in ("ppo", "dqn", "cma", "thresholds")}
_REGISTRY = MARKET_BASELINES | BASELINES | SHIPPED_AGENTS


def baselines_of(model: AnyModel) -> dict[str, str]:
    return MARKET_BASELINES if isinstance(model, Market) else BASELINES


def registered_name(name: str) -> str | None:
    """The registry's spelling of a name. Case, hyphens and underscores do not matter."""
    spellings = {known.replace("-", ""): known for known in _REGISTRY}
    return spellings.get(re.sub(r"[-_\s]", "", str(name).casefold()))


def _maker(name: str) -> Callable[..., Policy]:
    if (known := registered_name(name)) is None:
        raise PolicyError(f"Unknown policy {name!r}. {suggest(name, _REGISTRY)}")
    maker: Callable[..., Policy] = load_entry_point(_REGISTRY[known])
    return maker


def parameters_of(name: str) -> list[str]:
    """The keyword parameters of a registered policy."""
    return list(inspect.signature(_maker(name)).parameters)[1:]


def make_policy(name: str, model: ModelLike, **parameters: Any) -> Policy:
    """Build a registered policy, as in `make_policy("h-mwt", model, tau=13)`."""
    known, model = parameters_of(name), as_model(model)
    own = baselines_of(model) | SHIPPED_AGENTS
    if (name := str(registered_name(name))) not in own:
        raise PolicyError(
            f"The policy {name} has no meaning for a {model.kind} such as {model.name}. "
            f"Use one of: {', '.join(baselines_of(model))}."
        )
    for key in parameters:
        if key not in known:
            raise PolicyError(f"The policy {name} has no parameter {key!r}. {suggest(key, known)}")
    policy: Policy = load_entry_point(own[name])(model, **parameters)
    return policy


def parse_value(text: str) -> Any:
    """A parameter typed on the command line: a number, true or false, or else text."""
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.strip().lower(), text.strip())


def names_a_file(text: str) -> bool:
    """Whether text that stands for a policy is a saved agent's path. The registry's own spelling comes first."""
    name = text.partition(":")[0]
    if name in _REGISTRY or (registered_name(name) and not _holds_an_agent(text)):
        return False
    return os.path.exists(text) or os.sep in text or "/" in text or text.endswith(".npz")


def _holds_an_agent(text: str) -> bool:
    return os.path.isfile(os.path.join(text, "agent.npz"))


def parse_name(text: str) -> tuple[str, dict[str, Any]]:
    """A name and its parameters, from text such as "h-mwt:tau=13,beta=3" or "priority:order=2,1,0"."""
    name, _, settings = text.partition(":")
    values: dict[str, list[Any]] = {}
    for setting in filter(None, settings.split(",")):
        key, equals, value = (part.strip() for part in setting.rpartition("="))
        if equals and key in values:
            raise PolicyError(f"The parameter {key} is repeated in {text!r}. Keep one.")
        if not equals and not values:
            raise PolicyError(f"Cannot read the parameters in {text!r}. Write them as in h-mwt:tau=13,beta=3.")
        values.setdefault(key if equals else list(values)[-1], []).append(parse_value(value))
    return registered_name(name) or name, {key: each if len(each) > 1 else each[0] for key, each in values.items()}


def warn_if_shadowed(text: str) -> bool:
    if shadowed := _holds_an_agent(text):
        warn(f"{text!r} means the built-in policy. For the agent in the folder of that name, write ./{text}")
    return shadowed


def _by_name(text: str, model: AnyModel) -> Policy:
    name, parameters = parse_name(text)
    shadowed, policy = warn_if_shadowed(text), make_policy(name, model, **parameters)
    if shadowed:
        add_doubt(policy, f"not the agent in ./{text}")
    return policy


def _as_it_acts(policy: Policy, model: AnyModel, mode: str) -> Policy:
    """A subclass that rewrites `__call__` or `predict`, and not `decide`, acts by that method. So that is scored."""
    for owner in policy, *type(policy).__mro__:
        own = getattr(owner, "__dict__", {})
        if owner is Policy or {"decide", "match", "act", "rule"} & own.keys():
            break
        if {"__call__", "predict"} & own.keys():
            acting = FunctionPolicy(
                policy if "__call__" in own else _Predicting(policy), bare_route(model, mode), model, "raise", False
            )
            acting.name, acting.note, acting.doubt = policy.name, policy.note, doubts_about(policy, model)
            acting.deterministic = policy.deterministic
            return acting
    return policy


class _Predicting:
    def __init__(self, policy: Policy) -> None:
        self.policy, self.reset = policy, policy.reset

    def __call__(self, observation: Array) -> Any:
        return self.policy.predict(observation)[0]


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
    resolved = as_model(model)
    if isinstance(policy, str) and not names_a_file(policy):
        return _by_name(policy, resolved)
    if isinstance(policy, str | os.PathLike):
        agent: Policy = load_entry_point("gym_matching.agents:load_agent")(policy, resolved)
        return agent
    mode = action_mode or environment_attribute(model, "action_mode") or "flat"
    one_of(mode, "action_mode", ACTION_MODES)
    env = model if hasattr(model, "unwrapped") else None
    observation = observation and one_of(observation, "observation", OBSERVATIONS)
    if isinstance(policy, Policy):
        if not resolved.shares_policies_with(getattr(policy, "model", resolved)):
            raise PolicyError(
                f"The policy {policy.name} was built for another graph ({policy.model.name}). "
                f"Build it for {resolved.name}."
            )
        if env is not None and not hasattr(policy, "route") and not study(env, resolved).same_actions:
            warn(
                f"The policy {policy.name} acts on the queues themselves, so wrappers that change actions play no "
                "part. To play through them, pass a function: lambda observation: policy(observation)."
            )
        return _as_it_acts(policy, resolved, mode)
    if all(hasattr(policy, name) for name in ("predict", "observation_space", "action_space")):
        return SB3Policy(policy, resolved, env, invalid_action, transform, observation)
    if not callable(policy) or isinstance(policy, type):
        raise PolicyError(
            f"{policy!r} is not a policy. Give a name, a saved agent's path, a Policy instance, "
            "a function from observation to action, or a Stable-Baselines3 model."
        )
    if transform is not None:
        raise PolicyError("transform goes with a Stable-Baselines3 model. Call it inside your function instead.")
    function = function_policy(policy, resolved, env, mode, invalid_action, batched, observation)
    function.deterministic = deterministic
    return function


def policy_and_model(policy: PolicyLike, model: ModelLike) -> tuple[Policy, AnyModel]:
    """Both arguments of an evaluator. A model file is read once, and an environment lends the policy its options."""
    resolved = as_model(model)
    return as_policy(policy, resolved if isinstance(model, str | os.PathLike) else model), resolved
