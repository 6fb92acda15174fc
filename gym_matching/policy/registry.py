"""The names of the built-in policies, and building a policy from text such as "h-mwt:tau=13"."""

import inspect
import os
import re
from collections.abc import Callable

from gym_matching.errors import PolicyError, suggest
from gym_matching.lookup import ModelLike, as_model
from gym_matching.model import AnyModel
from gym_matching.policy.base import Policy, add_doubt
from gym_matching.support import load_entry_point, warn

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
    "bid-price": "gym_matching.baselines:BidPrice",
    "greedy": "gym_matching.baselines:Greedy",
    "longest": BASELINES["longest"],
    "lp": "gym_matching.baselines:LP",
    "fcfs": "gym_matching.baselines:MarketFCFS",
    "priority": BASELINES["priority"],
    "random": BASELINES["random"],
    "virtual-queue": "gym_matching.baselines:VirtualQueue",
    "primal-dual": "gym_matching.baselines:PrimalDual",
}
PRETRAINED_AGENTS = {name: f"gym_matching.agents.pretrained:{name}" for name in ("ppo", "dqn", "cma", "thresholds")}
_REGISTRY = MARKET_BASELINES | BASELINES | PRETRAINED_AGENTS
_BASELINES_BY_KIND = {"model": BASELINES, "market": MARKET_BASELINES}

AGENT_SUFFIXES = (".npz", ".zip", ".pt", ".pth")
"""Those of our agents, and of other libraries' agents. A user may leave them off."""

ParameterValue = int | float | bool | str


def baselines_of(model: AnyModel) -> dict[str, str]:
    """The names and entry points of the baselines for this kind of model."""
    return _BASELINES_BY_KIND[model.kind]


def registered_name(name: str) -> str | None:
    """The registry's spelling of a name. Case, hyphens and underscores do not matter."""
    spellings = {known.replace("-", ""): known for known in _REGISTRY}
    return spellings.get(re.sub(r"[-_\s]", "", str(name).casefold()))


def _maker(name: str) -> Callable[..., Policy]:
    known = registered_name(name)
    if known is None:
        raise PolicyError(f"Unknown policy {name!r}. {suggest(name, _REGISTRY)}")
    maker: Callable[..., Policy] = load_entry_point(_REGISTRY[known])
    return maker


def parameters_of(name: str) -> list[str]:
    """The keyword parameters of a registered policy."""
    _model, *parameters = inspect.signature(_maker(name)).parameters
    return parameters


def make_policy(name: str, model: ModelLike, **parameters: object) -> Policy:
    """Build a baseline, or load a pretrained agent, by its name.

    Args:
        name: The policy's name, in which case, hyphens and underscores do not matter. A `Model` has "h-mwt",
            "maxweight", "longest", "priority", "maxweight-arrival", "fcfs", "flow", "lookahead" and "random". A
            `Market` has "bid-price", "greedy", "longest", "lp", "fcfs", "priority", "random", "virtual-queue" and
            "primal-dual". Some scenarios have the pretrained agents "ppo", "dqn", "cma" and "thresholds". Parameters
            may follow a colon, as in "h-mwt:tau=13,beta=3".
        model: A `Model`, a `Market`, a scenario's name or environment id, a model file's path, or an environment.
        **parameters: The keyword arguments of the policy's class in `gym_matching.baselines`.

    Returns:
        The policy, built for `model`.

    Raises:
        PolicyError: If the name is unknown or is for the other kind of model, or if a parameter is unknown, invalid
            or given twice.

    Example:
        >>> import gym_matching as gm
        >>> policy = gm.make_policy("maxweight", "N")
        >>> policy.match([1, 0, 1, 0]).tolist()
        [1, 0, 1, 0]
    """
    name, in_name = parse_name(str(name))
    for key in in_name:
        if key in parameters:
            raise PolicyError(f"The parameter {key} of {name} is given both in the name and as an argument. Keep one.")
    parameters = {**in_name, **parameters}
    known = parameters_of(name)
    model = as_model(model)
    own = baselines_of(model) | PRETRAINED_AGENTS
    if name not in own:
        raise PolicyError(
            f"The policy {name} has no meaning for a {model.kind} such as {model.name}. "
            f"Use one of: {', '.join(baselines_of(model))}."
        )
    for key in parameters:
        if key not in known:
            raise PolicyError(f"The policy {name} has no parameter {key!r}. {suggest(key, known)}")
    policy: Policy = load_entry_point(own[name])(model, **parameters)
    return policy


def parse_value(text: str) -> ParameterValue:
    """A parameter typed on the command line: a number, true or false, or else text."""
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.strip().lower(), text.strip())


def names_a_file(text: str) -> bool:
    """Whether text that stands for a policy is a saved agent's path. The registry's own spelling comes first."""
    name, _, _ = text.partition(":")
    if name in _REGISTRY or (registered_name(name) and not _holds_an_agent(text)):
        return False
    if os.sep in text or "/" in text or text.endswith(AGENT_SUFFIXES):
        return True
    return any(os.path.exists(text + suffix) for suffix in ("", *AGENT_SUFFIXES))


def _holds_an_agent(text: str) -> bool:
    return os.path.isfile(os.path.join(text, "agent.npz"))


def parse_name(text: str) -> tuple[str, dict[str, ParameterValue | list[ParameterValue]]]:
    """A name and its parameters, from text such as "h-mwt:tau=13,beta=3" or "priority:order=2,1,0"."""
    name, _, settings = text.partition(":")
    values: dict[str, list[ParameterValue]] = {}
    for setting in filter(None, settings.split(",")):
        key, equals, value = (part.strip() for part in setting.rpartition("="))
        if equals and key in values:
            raise PolicyError(f"The parameter {key} is repeated in {text!r}. Keep one.")
        if not equals and not values:
            raise PolicyError(f"Cannot read the parameters in {text!r}. Write them as in h-mwt:tau=13,beta=3.")
        if not equals:  # A value with no key continues the list of the last parameter.
            key = list(values)[-1]
        values.setdefault(key, []).append(parse_value(value))
    parameters = {key: each if len(each) > 1 else each[0] for key, each in values.items()}
    return registered_name(name) or name, parameters


def warn_if_shadowed(text: str) -> str:
    """Warn if a saved agent has the same name as this built-in policy. Returns the doubt for its result, or ""."""
    if _holds_an_agent(text):
        warn(f"{text!r} means the built-in policy. For the agent in the folder of that name, write ./{text}")
        return f"not the agent in ./{text}"
    for suffix in AGENT_SUFFIXES:
        if os.path.isfile(text + suffix):
            warn(f"{text!r} means the built-in policy. For the agent in the file of that name, write ./{text}{suffix}")
            return f"not the agent in ./{text}{suffix}"
    return ""


def policy_from_text(text: str | os.PathLike[str], model: AnyModel) -> Policy:
    """The policy for a name with any parameters, or for a saved agent's path."""
    if not isinstance(text, str) or names_a_file(text):
        agent: Policy = load_entry_point("gym_matching.agents:load_agent")(text, model)
        return agent
    doubt = warn_if_shadowed(text)
    policy = make_policy(text, model)
    add_doubt(policy, doubt)
    return policy
