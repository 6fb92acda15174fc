"""Turning what a user passes into a `Model`, or into states of one."""

import os
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gym_matching.errors import ModelError, suggest
from gym_matching.files.document import from_document
from gym_matching.files.model_file import load_model
from gym_matching.model.model import Model
from gym_matching.model.scenarios import SCENARIOS, scenario
from gym_matching.support import Array

ModelLike: TypeAlias = Any
"""A `Model`, a scenario's name, a model file's path or its content as a dict, or a wrapped environment of ours."""

MAX_COUNT = 2**24
"""The largest count that a float32 observation holds exactly."""


def is_closed(env: Any) -> bool:
    """Whether this is a vector environment whose worker processes have ended."""
    own = getattr(getattr(env, "unwrapped", None), "__dict__", {})
    return bool(own.get("closed") and own.keys() & {"remotes", "parent_pipes"})


def environment_attribute(env: Any, name: str) -> Any:
    """An attribute of the matching environment inside a single or vector environment, or None."""
    inner = getattr(env, "unwrapped", None)
    if isinstance(getattr(inner, "model", None), Model):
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
        return inner.get_attr(name)[0]
    except AttributeError:
        return None


def as_model(model: ModelLike, delta: float | None = None) -> Model:
    """The `Model` that `model` stands for. `delta` goes with the scenario name NN."""
    if isinstance(model, str) and model.casefold() in map(str.casefold, SCENARIOS):
        return scenario(model, delta)
    if delta is not None:
        raise ModelError("delta applies to the scenario NN alone. Leave it out, or change the model's rates.")
    if isinstance(model, Model):
        return model
    if isinstance(model, dict):
        return from_document(model)
    if isinstance(model, str) and not Path(model).suffix and not Path(model).exists():
        raise ModelError(f"{model!r} is neither a scenario nor a model file. {suggest(model, SCENARIOS)}")
    if isinstance(model, str | os.PathLike):
        return load_model(model)
    found = environment_attribute(model, "model")
    if not isinstance(found, Model):
        raise ModelError(f"Expected a Model, a scenario name, a model file or a matching environment, not {model!r}.")
    return found


def as_states(model: Model, state: Any, count: int) -> Array:
    """`count` starting states, from one state or from `count` of them."""
    given, split, size = np.asarray(state), len(model.demand), len(model.classes)
    if given.shape not in ((size,), (count, size)) or given.dtype.kind not in "iuf":
        raise ValueError(f"A state is {size} counts, demand classes first, not an array of shape {given.shape}.")
    if not np.all((given >= 0) & (given <= MAX_COUNT) & (given == given.round())):
        raise ValueError(f"A state's counts must be whole numbers from 0 to {MAX_COUNT:,}, not {given.tolist()}.")
    states = np.broadcast_to(given, (count, size)).astype(np.int64, order="C")
    for row in states[states[:, :split].sum(axis=1) != states[:, split:].sum(axis=1)]:
        raise ValueError(
            f"The state {model.state_text(row)} is not balanced. Items arrive and leave in pairs, "
            "so give as much demand as supply."
        )
    return states
