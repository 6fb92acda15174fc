"""Turning what a user passes as a model into a `Model` or a `Market`."""

import os
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from gym_matching.errors import ModelError, suggest
from gym_matching.files.document import from_document
from gym_matching.files.model_file import load_model
from gym_matching.model import AnyModel, Market, Model
from gym_matching.model.log import ArrivalLog
from gym_matching.model.scenarios import NAMES, known_name, scenario
from gym_matching.support import warn


class Environment(Protocol):
    """A Gymnasium environment, single or vector, or a Stable-Baselines3 `VecEnv`, behind any wrappers."""

    @property
    def unwrapped(self) -> object: ...


ModelLike: TypeAlias = AnyModel | str | os.PathLike[str] | dict[str, Any] | Environment
"""A `Model`, a `Market`, a scenario's name or id, a model file's path or content, or an environment of ours."""


def is_closed(env: object) -> bool:
    """Whether this is a vector environment whose worker processes have ended."""
    attributes = getattr(getattr(env, "unwrapped", None), "__dict__", {})
    # The pipes to the workers are `remotes` in Stable-Baselines3, and `parent_pipes` in Gymnasium.
    has_workers = "remotes" in attributes or "parent_pipes" in attributes
    return has_workers and bool(attributes.get("closed"))


def environment_attribute(env: object, name: str) -> Any:
    """An attribute of the matching environment inside a single or vector environment, or None."""
    inner = getattr(env, "unwrapped", None)
    if isinstance(getattr(inner, "model", None), AnyModel):
        return getattr(inner, name)
    if inner is None or not hasattr(inner, "get_attr"):
        return None
    if is_closed(env):
        raise ModelError(
            "This environment was closed, and its worker processes are gone. Make it again, or score first."
        )
    # A worker process of Stable-Baselines3 dies when it is asked for an attribute that it lacks.
    if hasattr(inner, "has_attr") and not inner.has_attr(name):
        return None
    try:
        first, *others = inner.get_attr(name)
    except AttributeError:
        return None
    if any(_comparable(each) != _comparable(first) for each in others):
        warn(f"The sub-environments differ in {name}, and the first one's is used. Pass the environment that you mean.")
    return first


def _comparable(option: object) -> object:
    """A value to compare across sub-environments. Each may have read the same log into an object of its own."""
    return (option.name, len(option), option.times[-1]) if isinstance(option, ArrivalLog) else option


def as_model(model: ModelLike, delta: float | None = None) -> AnyModel:
    """The `Model` or `Market` that `model` stands for. `delta` goes with the scenario name NN."""
    if isinstance(model, str) and known_name(model):
        return scenario(model, delta)
    if delta is not None:
        raise ModelError("delta applies to the scenario NN alone. Leave it out, or change the model's rates.")
    if isinstance(model, AnyModel):
        return model
    if isinstance(model, dict):
        return from_document(model)
    if isinstance(model, str) and not Path(model).suffix and not Path(model).exists():
        raise ModelError(f"{model!r} is neither a scenario nor a model file. {suggest(model, NAMES)}")
    if isinstance(model, str | os.PathLike):
        return load_model(model)
    found = environment_attribute(model, "model")
    if not isinstance(found, AnyModel):
        raise ModelError(f"Expected a Model, a scenario name, a model file or a matching environment, not {model!r}.")
    return found


def refuse_log(log: ArrivalLog | None, what: str) -> None:
    """Raise if an environment replays a log, which the function named `what` cannot follow."""
    if log is not None:
        raise ModelError(
            f"{what} uses the market's own rates, and this environment was made with log=. Pass the market "
            "itself, as env.unwrapped.model, or score on the log with gm.replay."
        )


def as_model_without_log(model: ModelLike, what: str) -> AnyModel:
    """Like `as_model`, but refuses an environment that replays a log. `what` names the caller in the error."""
    refuse_log(environment_attribute(model, "log"), what)
    return as_model(model)


def require_markov(model: AnyModel, what: str) -> None:
    """Raise unless the queue lengths form a Markov chain. `what` names the exact method in the error."""
    if not model.is_markov:
        cause = "rates that follow a cycle" if model.period else "a patience that is not exponential"
        raise ModelError(
            f"{what} needs steady rates and exponential patience, and {model.name} has {cause}. Score a policy with "
            "evaluate or benchmark, and use bid-price for a good one."
        )


def as_slotted_model(model: ModelLike, what: str, instead: str) -> Model:
    """Like `as_model`, but refuses a market. The error names the caller `what`, and recommends `instead`."""
    found = as_model(model)
    if not isinstance(found, Model):
        raise ModelError(f"{what} has no meaning for a market such as {found.name}. Use {instead}.")
    return found


def as_market(model: ModelLike, what: str) -> Market:
    """Like `as_model`, but requires a market. `what` names the caller in the error."""
    found = as_model(model)
    if not isinstance(found, Market):
        raise ModelError(
            f"{what} needs a market, and {found.name} is not one. `gym-matching fit` makes one from a log."
        )
    return found
