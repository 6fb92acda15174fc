"""Policies by name, and `as_policy`, through which every function takes its policy."""

import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

from gym_matching._support import Array, load_entry_point
from gym_matching.errors import PolicyError, suggest
from gym_matching.files.lookup import ModelLike, as_model, environment_attribute
from gym_matching.policy.adapters import FunctionPolicy
from gym_matching.policy.base import Policy
from gym_matching.policy.sb3 import SB3Policy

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
    "random": "gym_matching.baselines:Random",
}
SHIPPED_AGENTS = {"ppo": "gym_matching.agents.shipped:ppo", "dqn": "gym_matching.agents.shipped:dqn"}
_REGISTRY = BASELINES | SHIPPED_AGENTS


def parameters_of(name: str) -> list[str]:
    """The keyword parameters of a registered policy."""
    if name not in _REGISTRY:
        raise PolicyError(f"Unknown policy {name!r}. {suggest(name, _REGISTRY)}")
    return list(inspect.signature(load_entry_point(_REGISTRY[name])).parameters)[1:]


def make_policy(name: str, model: ModelLike, **parameters: Any) -> Policy:
    """Build a registered policy, as in `make_policy("h-mwt", model, tau=13)`."""
    known = parameters_of(name)
    for key in parameters:
        if key not in known:
            raise PolicyError(f"The policy {name} has no parameter {key!r}. {suggest(key, known)}")
    policy: Policy = load_entry_point(_REGISTRY[name])(as_model(model), **parameters)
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
    """Whether text that stands for a policy is a saved agent's path. A registered name comes first."""
    looks_like_one = Path(text).exists() or os.sep in text or text.endswith(".npz")
    return looks_like_one and text.partition(":")[0] not in _REGISTRY


def parse_name(text: str) -> tuple[str, dict[str, Any]]:
    """A name and its parameters, from text such as "h-mwt:tau=13,beta=3"."""
    name, _, settings = text.partition(":")
    pairs = [setting.partition("=") for setting in settings.split(",") if setting]
    if not all(equals for _, equals, _ in pairs):
        raise PolicyError(f"Cannot read the parameters in {text!r}. Write them as in h-mwt:tau=13,beta=3.")
    return name, {key.strip(): parse_value(value) for key, _, value in pairs}


def as_policy(
    policy: PolicyLike,
    model: ModelLike,
    *,
    action_mode: str | None = None,
    invalid_action: str | None = None,
    transform: Callable[[Array], Any] | None = None,
    batched: bool = False,
) -> Policy:
    """The `Policy` that `policy` stands for on `model`.

    Args:
        policy: A registered name, a saved agent's path, a `Policy`, a function from the bare
            observation to an action, or a Stable-Baselines3 or sb3-contrib model.
        model: The model. For a Stable-Baselines3 model that was loaded from disk, give the wrapped
            environment that it was trained on.
        action_mode: How a function numbers its actions. The default is the environment's, or "flat".
        invalid_action: What a masked action does. The default is "raise" for a function, and the
            training environment's rule for a Stable-Baselines3 model.
        transform: For a Stable-Baselines3 model under wrappers of your own: maps a batch of bare
            observations to what the network takes.
        batched: The function maps (n, size) observations to n actions in one call.
    """
    resolved = as_model(model)
    if isinstance(policy, str) and not names_a_file(policy):
        name, parameters = parse_name(policy)
        return make_policy(name, resolved, **parameters)
    if isinstance(policy, str | os.PathLike):
        agent: Policy = load_entry_point("gym_matching.agents:load_agent")(policy, resolved)
        return agent
    if isinstance(policy, Policy):
        if not resolved._same_graph(getattr(policy, "model", resolved)):
            raise PolicyError(
                f"The policy {policy.name} was built for another graph ({policy.model.name}). "
                f"Build it for {resolved.name}."
            )
        return policy
    if all(hasattr(policy, name) for name in ("predict", "observation_space", "action_space")):
        return SB3Policy(policy, resolved, model, invalid_action, transform)
    if not callable(policy) or isinstance(policy, type):
        raise PolicyError(
            f"{policy!r} is not a policy. Give a name, a saved agent's path, a Policy instance, "
            "a function from observation to action, or a Stable-Baselines3 model."
        )
    if transform is not None:
        raise PolicyError("transform goes with a Stable-Baselines3 model. Call it inside your function instead.")
    mode = action_mode or environment_attribute(model, "action_mode") or "flat"
    return FunctionPolicy(policy, resolved, mode, invalid_action or "raise", batched)
