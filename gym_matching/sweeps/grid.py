"""From the axes of a sweep to its cells."""

import os
from collections.abc import Iterable, Mapping
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gym_matching.arguments import one_of, whole_number
from gym_matching.errors import ModelError
from gym_matching.lookup import as_model, as_steady
from gym_matching.model import AnyModel
from gym_matching.model.scenarios import known_name
from gym_matching.policy.registry import names_a_file, parameters_of, parse_name, warn_if_shadowed
from gym_matching.reports.entries import policy_label, reference_policies
from gym_matching.simulation.estimate import LEAST_STEPS
from gym_matching.support import load_entry_point
from gym_matching.sweeps.cells import Cell


class _Variant(NamedTuple):
    """One model of the grid, or the reason why it cannot be built."""

    label: str
    delta: float | None
    model: AnyModel | Exception


class _Entry(NamedTuple):
    """One policy or algorithm of the grid. `kind` is as in `Cell`."""

    kind: str
    name: str
    fixed: dict[str, Any]  # The parameters that came with its name.
    free: list[str]  # Those that an axis may vary.
    agent: bytes | None = None


def axis(values: Any) -> list[Any]:
    """One value or many, as a list of plain values without repeats."""
    many = isinstance(values, Iterable) and not isinstance(values, str)
    plain = [value.item() if isinstance(value, np.generic) else value for value in (values if many else [values])]
    return [value for number, value in enumerate(plain) if value not in plain[:number]]


def _models(models: list[Any], deltas: list[float]) -> list[_Variant]:
    """δ varies for NN, and other models appear once. A model that cannot be built fails its own cells alone."""
    takes_delta = [isinstance(model, str) and known_name(model) == "NN" for model in models]
    if deltas and not any(takes_delta):
        raise ValueError("delta applies to the scenario NN alone. Add NN to the models, or leave delta out.")
    built = []
    for given, varies in zip(models, takes_delta, strict=True):
        label = os.fspath(given) if isinstance(given, str | os.PathLike) else as_steady(given, "A sweep").name
        for delta in deltas if varies and deltas else [None]:
            try:
                built.append(_Variant(label, delta, as_model(given, delta)))
            except ModelError as error:
                built.append(_Variant(label, delta, error))
    return built


def _policy(given: Any) -> _Entry:
    if not isinstance(given, str | os.PathLike):
        raise ValueError(f"A sweep takes policies by name or by a saved agent's path, not {given!r}.")
    text = os.fspath(given)
    if isinstance(given, os.PathLike) or names_a_file(text):
        file = load_entry_point("gym_matching.agents.agent_file:agent_path")(Path(text))
        return _Entry("agent", policy_label(given), {}, [], file.read_bytes())
    warn_if_shadowed(text)
    name, fixed = parse_name(text)
    return _Entry("policy", name, fixed, [each for each in parameters_of(name) if each not in (*fixed, "seed")])


def _algorithm(name: str) -> _Entry:
    name = one_of(str(name).casefold(), "algorithm", load_entry_point("gym_matching.agents.recipes:ALGORITHMS"))
    settings = load_entry_point("gym_matching.agents.recipes:settings_of")(name)
    return _Entry("train", name, {}, ["train_steps" if each == "steps" else each for each in settings])


def build_grid(
    models: Any,
    policies: Any,
    algorithms: Any,
    deltas: Any,
    parameters: Mapping[str, Any],
    seeds: Any,
    steps: int,
) -> list[Cell]:
    """Each parameter varies for the policies and algorithms that have it."""
    given = [*map(_policy, axis(policies)), *map(_algorithm, axis(algorithms))]
    variants = _models(axis(models), axis(deltas))
    pairs = [
        (variant, entry)
        for variant in variants
        for entry in given
        or map(_policy, reference_policies(as_model("NN") if isinstance(variant.model, Exception) else variant.model))
    ]
    axes = {name: axis(values) for name, values in parameters.items()}
    for name, values in axes.items():
        one_of(name, "parameter", [each for _, entry in pairs for each in entry.free])
        if not values:
            raise ValueError(f"The parameter {name} has no values. Give at least one, or leave it out.")
    steps = whole_number(steps, "steps", LEAST_STEPS)
    seeds = [whole_number(seed, "seed") for seed in axis(seeds)]
    cells = []
    for variant, entry in pairs:
        own = {name: values for name, values in axes.items() if name in entry.free}
        for *values, seed in product(*own.values(), seeds):
            chosen = entry.fixed | dict(zip(own, values, strict=True))
            cells.append(
                Cell(
                    variant.label,
                    variant.delta,
                    variant.model,
                    entry.kind,
                    entry.name,
                    chosen,
                    seed,
                    steps,
                    entry.agent,
                )
            )
    if not cells:
        raise ValueError("The grid is empty. Give at least one model and one seed.")
    return cells
