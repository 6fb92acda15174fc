"""The settings of a training run. Each saved agent and checkpoint holds its own."""

from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

from gym_matching.arguments import one_of, whole_number
from gym_matching.envs.training import COPIES_PER_EXPLORING_START, EPISODE_STEPS, EXPLORING_STEPS, learnable_mode
from gym_matching.model import AnyModel, Market
from gym_matching.model.actions.numbering import ACTION_MODES
from gym_matching.policy.safeguard import default_safeguard_limit
from gym_matching.relaxations.workload import tight_workloads
from gym_matching.shaping.workload import VALUES

SEARCHES = "cma", "thresholds"
"""The algorithms that need no torch."""
ALGORITHMS = ("ppo", "dqn", *SEARCHES)


@dataclass(frozen=True)
class Recipe:
    """docs/training.md explains each setting."""

    algo: str
    steps: int
    seed: int
    shaping: bool
    action_mode: str
    trained_range: int
    learning_rate: float = 1e-3
    gamma: float = 0.97
    batch_size: int = 1024
    width: int = 64
    environments: int = 64
    episode_steps: int = EPISODE_STEPS
    overload_environments: int = 8
    overload_steps: int = EXPLORING_STEPS
    evaluations: int = 20
    evaluation_steps: int = 2_000_000
    # PPO
    rollout_steps: int = 128
    epochs: int = 4
    gae_lambda: float = 0.9
    entropy: float = 0.003
    # DQN
    replay_size: int = 200_000
    target_updates: int = 100
    final_epsilon: float = 0.02
    # Agent format 1 lacks the rest.
    values: str = "paper"
    # CMA-ES
    population: int = 16
    trial_steps: int = 100_000


LATER_SETTINGS = "values", "population", "trial_steps"
SETTINGS = tuple(field.name for field in fields(Recipe) if field.name not in ("algo", "seed"))
_LEAST = {"seed": 0, "overload_environments": 0, "batch_size": 2, "population": 4, "evaluation_steps": 64}


def _checked(name: str, value: Any, default: Any) -> Any:
    if name in ("action_mode", "values"):
        return one_of(value, name, (*VALUES, "prices") if name == "values" else ACTION_MODES)
    if isinstance(default, bool):
        if not isinstance(value, bool):
            raise ValueError(f"{name} must be true or false, not {value!r}.")
        return value
    if isinstance(default, int):
        return whole_number(value, name, _LEAST.get(name, 1))
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1, not {value!r}.")
    return float(value)


def _default_recipe(model: AnyModel, algo: str, shaping: bool) -> Recipe:
    market = isinstance(model, Market)
    if algo == "thresholds":  # Nothing here may come from the rates or the costs. A trial finds its range.
        steps = 300_000_000 if market else 1_200_000_000
        return Recipe(algo, steps, 0, False, "flat", trained_range=1, evaluations=5, trial_steps=1_000)
    quick_to_score = len(model.dynamics) <= 16  # With more pairs there are too many decisions to remember.
    recipe = Recipe(
        algo=algo,
        steps={"ppo": 2_000_000, "dqn": 1_000_000, "cma": 160_000_000}[algo],
        seed=0,
        shaping=not isinstance(model, Market) or model.is_exponential,
        action_mode=learnable_mode(model),
        trained_range=default_safeguard_limit(model),
        # Shaping shortens the horizon fully only for one bottleneck: the terms of several overlap.
        gamma=0.97 if shaping and not market and len(tight_workloads(model)) <= 1 else 0.99,
        batch_size=1024 if algo == "ppo" else 512,
        evaluations=20 if quick_to_score and not market else 10,
        evaluation_steps=2_000_000 if quick_to_score or algo == "cma" else 200_000,
        values="joint" if algo == "cma" else "paper",
    )
    if shaping or market:
        return recipe
    # With the plain reward, a match that is put off for a slot loses only 1 − γ of its worth. PPO needs quiet
    # advantages to see that. DQN needs a wider gap, and a target that keeps up with the horizon.
    return replace(recipe, gamma=0.95, target_updates=20) if algo == "dqn" else replace(recipe, gae_lambda=0.7)


def _check_fit(model: AnyModel, algo: str, settings: dict[str, Any]) -> None:
    """Raise for settings that this kind of model cannot serve."""
    values = settings.get("values", "paper")
    if values == "prices" and not (isinstance(model, Market) and algo == "ppo"):
        raise ValueError("values='prices' serves ppo on a market. Leave it out.")
    if not isinstance(model, Market):
        return
    if algo == "cma" or values == "joint":
        raise ValueError("cma and values='joint' rest on workloads, which a market lacks. Use ppo, dqn or thresholds.")
    if settings.get("shaping") is True and not model.is_exponential:
        raise ValueError(f"Shaping needs exponential patience, which {model.name} lacks. Train with --no-shaping.")


def make_recipe(model: AnyModel, algo: str, **settings: Any) -> Recipe:
    """The default recipe for a model, with any settings changed."""
    algo = one_of(str(algo).casefold(), "algorithm", ALGORITHMS)
    recipe = _default_recipe(model, algo, bool(settings.get("shaping", True)))
    _check_fit(model, algo, settings)
    if isinstance(model, Market):
        settings = settings | {"action_mode": "flat"}  # A market's two modes are one.
    if settings.get("values") == "prices":  # The reward then holds little but what the prices miss.
        recipe = replace(recipe, entropy=0.0, learning_rate=3e-4)
    changes = {
        name: _checked(name, value, getattr(recipe, one_of(name, "setting", ("seed", *SETTINGS))))
        for name, value in settings.items()
    }
    if "overload_environments" not in changes:
        changes["overload_environments"] = (
            changes.get("environments", recipe.environments) // COPIES_PER_EXPLORING_START
        )
    recipe = replace(recipe, **changes)
    if recipe.overload_environments >= recipe.environments:
        raise ValueError("overload_environments must be fewer than environments.")
    if recipe.seed >= 2**31:
        raise ValueError(f"seed must be below {2**31:,}.")
    return recipe


def settings_of(algo: str) -> tuple[str, ...]:
    """The settings that make a difference to an algorithm."""
    search = "population", "trial_steps"
    shared = "steps", "trained_range", "evaluations", "evaluation_steps"
    return (*shared, *search) if algo in SEARCHES else tuple(name for name in SETTINGS if name not in search)
