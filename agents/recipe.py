"""The hyperparameters of a run, and how their values are checked.

An algorithm declares its settings as the fields of a subclass of `Recipe`. A field's annotation carries its check, as
in `population: Annotated[int, at_least(4)] = 16`.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Annotated, ClassVar, Self, get_args, get_origin, get_type_hints

from gym_matching.arguments import one_of, whole_number
from gym_matching.model.actions.numbering import ACTION_MODES

Settings = Mapping[str, object]
"""Values by the name of their setting, not yet checked."""
Check = Callable[[object, str], object]
"""Takes a value and its setting's name. Returns the value to use, or raises `ValueError`."""

_SEED_LIMIT = 2**31  # The libraries take a seed as a 32-bit integer.
_USED_BY_EVERY_ALGORITHM = ("steps", "trained_range", "evaluations", "evaluation_steps")


def at_least(least: int) -> Check:
    """The check of a whole number."""
    return lambda value, name: whole_number(value, name, least)


def among(*choices: str) -> Check:
    """The check of a choice between names."""
    return lambda value, name: one_of(str(value), name, choices)


def _check_flag(value: object, name: str) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, not {value!r}.")
    return value


def _check_fraction(value: object, name: str) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1, not {value!r}.")
    return float(value)


def _check_seed(value: object, name: str) -> int:
    seed = whole_number(value, name)
    if seed >= _SEED_LIMIT:
        raise ValueError(f"{name} must be below {_SEED_LIMIT:,}.")
    return seed


Count = Annotated[int, at_least(1)]
Flag = Annotated[bool, _check_flag]
Fraction = Annotated[float, _check_fraction]
ActionMode = Annotated[str, among(*ACTION_MODES)]


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The algorithm and the hyperparameters of a run, as `agent.recipe` shows them and as a saved agent records them.

    Every recipe also has the fields of the other built-in algorithms, such as `gamma` on a thresholds agent. Those
    have no effect on it.

    Attributes:
        algo: The algorithm's name.
        steps: The environment steps of the whole run.
        seed: The seed of the learner and of its arrivals.
        trained_range: The number of waiting pairs above which the agent's safeguard decides.
        evaluations: How many checkpoints are scored and saved during the run.
        evaluation_steps: The simulated steps behind each checkpoint's score.

    Example:
        >>> import gym_matching as gm
        >>> recipe = gm.make_policy("ppo", "N").recipe
        >>> recipe.algo, recipe.gamma
        ('ppo', 0.97)
    """

    # These fields, in this order, are part of the file format. For all but the six above, the value here is only what
    # a file records when its algorithm has no such setting. An algorithm that has it declares the field again, with its
    # own default. A new setting belongs in its algorithm's subclass alone.
    algo: str
    steps: Count
    seed: Annotated[int, _check_seed] = 0
    shaping: Flag = False
    action_mode: ActionMode = "flat"
    trained_range: Count
    learning_rate: Fraction = 1e-3
    gamma: Fraction = 0.97
    batch_size: Count = 1024
    width: Count = 64
    environments: Count = 64
    episode_steps: Count = 2_000
    overload_environments: Annotated[int, at_least(0)] = 8
    overload_steps: Count = 100
    evaluations: Count = 20
    evaluation_steps: Annotated[int, at_least(64)] = 2_000_000
    rollout_steps: Count = 128
    epochs: Count = 4
    gae_lambda: Fraction = 0.9
    entropy: Fraction = 0.003
    replay_size: Count = 200_000
    target_updates: Count = 100
    final_epsilon: Fraction = 0.02
    values: str = "paper"
    population: Count = 16
    trial_steps: Count = 100_000

    # Settings of another algorithm that this one accepts and records, although they have no effect on it.
    ignored_settings: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def setting_names(cls) -> tuple[str, ...]:
        """List the settings that a sweep may vary.

        Returns:
            The names of those that every algorithm has, and of those that this algorithm's recipe declares.
        """
        names = {*_USED_BY_EVERY_ALGORITHM, *cls.ignored_settings}
        for subclass in cls.__mro__:
            if subclass is not Recipe:
                names.update(inspect.get_annotations(subclass))
        return tuple(field.name for field in fields(cls) if field.name in names)

    def accepts(self, name: str) -> bool:
        """Tell whether a new run may be given a setting.

        Args:
            name: The setting's name.

        Returns:
            True for the algorithm's settings and the seed, and for the action mode, which any environment brings.
        """
        return name in ("seed", "action_mode", *self.setting_names())

    def with_settings(self, settings: Settings) -> Self:
        """Check settings, each as its annotation says, and apply them.

        Args:
            settings: Values by name.

        Returns:
            A copy of the recipe with those values.

        Raises:
            ValueError: If a name is unknown, or a value fails its check.
        """
        annotations = get_type_hints(type(self), include_extras=True)
        known = [field.name for field in fields(self) if field.name != "algo"]
        changes = {}
        for name, value in settings.items():
            annotation = annotations[one_of(name, "setting", known)]
            if get_origin(annotation) is Annotated:
                _, check = get_args(annotation)
                value = check(value, name)
            changes[name] = value
        return replace(self, **changes)  # type: ignore[arg-type]  # The checks have established each value's type.
