"""From the axes of a sweep to its cells."""

import os
from collections.abc import Iterable, Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from gym_matching._support import load_entry_point, one_of, whole_number
from gym_matching.errors import ModelError
from gym_matching.files.lookup import as_model
from gym_matching.model import Model
from gym_matching.policy.registry import names_a_file, parameters_of, parse_name
from gym_matching.simulation.estimate import LEAST_STEPS
from gym_matching.sweeps.cells import Cell

_Entry = tuple[str, str, dict[str, Any], list[str], bytes | None]  # Kind, name, fixed and open parameters, file.


def axis(values: Any) -> list[Any]:
    """One value or many, as a list of plain values without repeats."""
    many = isinstance(values, Iterable) and not isinstance(values, str)
    plain = [value.item() if isinstance(value, np.generic) else value for value in (values if many else [values])]
    return [value for number, value in enumerate(plain) if value not in plain[:number]]


def _models(models: list[Any], deltas: list[float]) -> list[tuple[str, float | None, Model | Exception]]:
    """δ varies for NN, and other models appear once. A model that cannot be built fails its own cells alone."""
    takes_delta = [isinstance(model, str) and model.casefold() == "nn" for model in models]
    if deltas and not any(takes_delta):
        raise ValueError("delta applies to the scenario NN alone. Add NN to the models, or leave delta out.")
    built: list[tuple[str, float | None, Model | Exception]] = []
    for given, varies in zip(models, takes_delta, strict=True):
        label = os.fspath(given) if isinstance(given, str | os.PathLike) else as_model(given).name
        for delta in deltas if varies and deltas else [None]:
            try:
                built.append((label, delta, as_model(given, delta)))
            except ModelError as error:
                built.append((label, delta, error))
    return built


def _policy(given: Any) -> _Entry:
    if not isinstance(given, str | os.PathLike):
        raise ValueError(f"A sweep takes policies by name or by a saved agent's path, not {given!r}.")
    text = os.fspath(given)
    if isinstance(given, os.PathLike) or names_a_file(text):
        return (
            "agent",
            text,
            {},
            [],
            load_entry_point("gym_matching.agents.agent_file:agent_path")(Path(text)).read_bytes(),
        )
    name, fixed = parse_name(text)
    return "policy", name, fixed, [each for each in parameters_of(name) if each not in (*fixed, "seed")], None


def _algorithm(name: str) -> _Entry:
    one_of(name, "algorithm", load_entry_point("gym_matching.agents.recipes:ALGORITHMS"))
    settings = load_entry_point("gym_matching.agents.recipes:SETTINGS")
    return "train", name, {}, ["train_steps" if each == "steps" else each for each in settings], None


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
    entries = [*map(_policy, axis(policies)), *map(_algorithm, axis(algorithms))]
    for name in parameters:
        one_of(name, "parameter", [each for entry in entries for each in entry[3]])
    steps, seeds = (
        whole_number(steps, "steps", LEAST_STEPS),
        [whole_number(seed, "seed") for seed in axis(seeds)],
    )
    cells = []
    for (label, delta, model), (kind, name, fixed, known, agent) in product(
        _models(axis(models), axis(deltas)), entries
    ):
        own = {key: axis(values) for key, values in parameters.items() if key in known}
        for *values, seed in product(*own.values(), seeds):
            chosen = fixed | dict(zip(own, values, strict=True))
            cells.append(Cell(label, delta, model, kind, name, chosen, seed, steps, agent))
    if not cells:
        raise ValueError("The grid is empty. Give at least one model, one seed, and one policy or algorithm.")
    return cells
