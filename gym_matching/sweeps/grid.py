"""From the axes of a sweep to its cells."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

import gym_matching
from gym_matching.arguments import one_of, whole_number
from gym_matching.errors import ModelError
from gym_matching.lookup import ModelLike, as_model, as_model_without_log
from gym_matching.model import AnyModel
from gym_matching.model.scenarios import known_name
from gym_matching.policy.registry import names_a_file, parameters_of, parse_name, warn_if_shadowed
from gym_matching.reports.entries import policy_label, reference_policies
from gym_matching.simulation.evaluation import LEAST_STEPS
from gym_matching.sweeps.cells import TRAINING_STEPS, Cell, CellKind, Row

PolicyName = str | os.PathLike[str]
"""A registered name with any parameters, or a saved agent's path."""


class _GridModel(NamedTuple):
    """One model of the grid, or the reason why it cannot be built."""

    label: str
    delta: float | None
    model: AnyModel | Exception


class _GridPolicy(NamedTuple):
    """One policy, saved agent or algorithm of the grid."""

    kind: CellKind
    name: str
    fixed: Row  # The parameters that came with its name.
    free: list[str]  # The parameters that an axis may vary.
    agent: bytes | None = None
    doubt: str = ""


def axis(values: object) -> list[Any]:
    """One value or many, as a list of plain Python values without repeats. The caller checks their type."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    distinct = []
    for value in values:
        if isinstance(value, np.generic):
            value = value.item()
        if value not in distinct:
            distinct.append(value)
    return distinct


def _takes_delta(model: ModelLike) -> bool:
    return isinstance(model, str) and known_name(model) == "NN"


def _labels(models: list[ModelLike]) -> list[str]:
    """Different models may share a name. Later ones then get a number, or the summary would pool their rows."""
    labels = []
    uses: Counter[str] = Counter()
    for given in models:
        name = os.fspath(given) if isinstance(given, str | os.PathLike) else as_model_without_log(given, "A sweep").name
        uses[name] += 1
        labels.append(name if uses[name] == 1 else f"{name} #{uses[name]}")
    return labels


def _grid_models(models: list[ModelLike], deltas: list[float]) -> list[_GridModel]:
    """δ varies for NN, and other models appear once. A model that cannot be built fails only its own cells."""
    if deltas and not any(map(_takes_delta, models)):
        raise ValueError("delta applies to the scenario NN alone. Add NN to the models, or leave delta out.")
    built = []
    for given, label in zip(models, _labels(models), strict=True):
        own_deltas: Iterable[float | None] = deltas if deltas and _takes_delta(given) else [None]
        for delta in own_deltas:
            try:
                built.append(_GridModel(label, delta, as_model(given, delta)))
            except ModelError as error:
                built.append(_GridModel(label, delta, error))
    return built


def _policy(given: object) -> _GridPolicy:
    if not isinstance(given, str | os.PathLike):
        raise ValueError(f"A sweep takes policies by name or by a saved agent's path, not {given!r}.")
    text = os.fspath(given)
    if isinstance(given, os.PathLike) or names_a_file(text):
        file = gym_matching.agents.agent_file.agent_path(text)
        return _GridPolicy("agent", policy_label(given), fixed={}, free=[], agent=file.read_bytes())
    doubt = warn_if_shadowed(text)
    name, fixed = parse_name(text)
    free = [parameter for parameter in parameters_of(name) if parameter not in (*fixed, "seed")]
    return _GridPolicy("policy", name, fixed, free, doubt=doubt)


def _algorithm(name: object) -> _GridPolicy:
    algorithm = gym_matching.agents.registry.find_algorithm(name)
    free = [TRAINING_STEPS if setting == "steps" else setting for setting in algorithm.recipe_type.setting_names()]
    return _GridPolicy("train", algorithm.name, fixed={}, free=free)


def _default_policies(model: AnyModel | Exception) -> list[_GridPolicy]:
    """A model that cannot be built gets those of NN, so that its failure has rows to appear in."""
    if isinstance(model, Exception):
        model = as_model("NN")
    return [_policy(name) for name in reference_policies(model)]


def _parameter_choices(policy: _GridPolicy, axes: Mapping[str, list[object]]) -> Iterator[Row]:
    """Every combination of the values of those axes that this policy has."""
    own_axes = {name: values for name, values in axes.items() if name in policy.free}
    for values in product(*own_axes.values()):
        yield policy.fixed | dict(zip(own_axes, values, strict=True))


def build_grid(
    models: ModelLike | Iterable[ModelLike],
    policies: PolicyName | Iterable[PolicyName],
    algorithms: str | Iterable[str],
    deltas: float | Iterable[float],
    parameters: Mapping[str, object],
    seeds: int | Iterable[int],
    steps: int,
) -> list[Cell]:
    """The cells in the order of the CSV: by model, then policy, then parameters, then seed."""
    chosen = [*map(_policy, axis(policies)), *map(_algorithm, axis(algorithms))]
    pairs = []
    for model in _grid_models(axis(models), axis(deltas)):
        for policy in chosen or _default_policies(model.model):
            pairs.append((model, policy))

    axes = {name: axis(values) for name, values in parameters.items()}
    free_parameters = [name for _, policy in pairs for name in policy.free]
    for name, values in axes.items():
        one_of(name, "parameter", free_parameters)
        if not values:
            raise ValueError(f"The parameter {name} has no values. Give at least one, or leave it out.")
    steps = whole_number(steps, "steps", LEAST_STEPS)
    checked_seeds = [whole_number(seed, "seed") for seed in axis(seeds)]

    cells = [
        Cell(
            model.label,
            model.delta,
            model.model,
            policy.kind,
            policy.name,
            dict(choice),
            seed,
            steps,
            policy.agent,
            policy.doubt,
        )
        for model, policy in pairs
        for choice in _parameter_choices(policy, axes)
        for seed in checked_seeds
    ]
    if not cells:
        raise ValueError("The grid is empty. Give at least one model and one seed.")
    return cells
