"""The checkpoint that training starts from: that of a new run, or a saved one that is resumed."""

import math
from dataclasses import asdict, replace
from importlib.metadata import version

import gym_matching
from gym_matching.exact.optima import stored_optimum
from gym_matching.model import AnyModel
from gym_matching.relaxations.bound import standard_bound
from gym_matching.simulation.evaluation import evaluate

from .algorithm import Setup, make_recipe
from .recipe import Recipe, Settings
from .registry import find_algorithm
from .run import Checkpoint

_CURVE_LABELS = {"h-mwt": "h-MWT"}  # Where the paper's spelling differs from the policy's name.


def new_setup(model: AnyModel, algo: str, settings: Settings) -> Setup[Recipe]:
    algorithm = find_algorithm(algo)
    recipe = make_recipe(algorithm, model, settings)
    unused = [name for name in settings if not recipe.accepts(name)]
    if unused:
        raise ValueError(f"The setting {unused[0]} has no effect on {algorithm.name}. Leave it out.")
    algorithm.learner_type()  # If a library is missing, this says what to install before any work is done.
    versions = {"gym-matching": gym_matching.__version__} | {name: version(name) for name in algorithm.libraries}
    return algorithm.prepare(Setup(model=model, recipe=recipe, versions=versions), settings.keys())


def _reference_costs(setup: Setup[Recipe], jobs: int) -> dict[str, float]:
    """The lines of the learning curve: baselines, and the stored optimum or else a lower bound."""
    model = setup.model
    costs = {}
    for name in (model.reference_baseline, *find_algorithm(setup.recipe.algo).extra_references(setup)):
        costs[_CURVE_LABELS.get(name, name)] = evaluate(model, name, setup.recipe.evaluation_steps, jobs=jobs).mean
    optimum = stored_optimum(model)
    if optimum is None:
        costs["bound"] = standard_bound(model).value
    else:
        costs["optimum"] = optimum
    return {label: cost for label, cost in costs.items() if math.isfinite(cost)}


def new_run(model: AnyModel, algo: str, settings: Settings, jobs: int) -> Checkpoint:
    setup = new_setup(model, algo, settings)
    return Checkpoint(setup, _reference_costs(setup, jobs))


def _require_unchanged(name: str, stored: object, requested: object) -> None:
    if requested != stored:
        raise ValueError(
            f"This run was started with {name}={stored!r}, not {requested!r}. "
            "Leave that setting out, or start a new run in another directory."
        )


def resumed_run(checkpoint: Checkpoint, model: AnyModel, algo: str | None, settings: Settings) -> Checkpoint:
    """Check that the request agrees with the saved run. Only `steps` may change, in order to train for longer."""
    setup = checkpoint.setup
    if model != setup.model:
        raise ValueError(
            f"This run was started on another model, {setup.model.name}, with another graph or other rates or costs. "
            "Resume it on that one."
        )
    stored = asdict(setup.recipe)
    stored_algo = stored.pop("algo")
    algorithm = find_algorithm(algo or stored_algo)
    _require_unchanged("algo", stored_algo, algorithm.name)
    recipe = make_recipe(algorithm, model, {**stored, **settings})
    for name, value in stored.items():
        if name != "steps":
            _require_unchanged(name, value, getattr(recipe, name))
    if recipe.steps < setup.recipe.steps:
        raise ValueError(f"This run was started with steps={setup.recipe.steps}. Leave steps out, or raise it.")
    return replace(checkpoint, setup=replace(setup, recipe=recipe))
