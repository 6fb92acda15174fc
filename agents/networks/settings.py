"""The settings and the setup that PPO and DQN have in common."""

from dataclasses import dataclass, replace
from typing import Annotated, Self, TypeVar

from gym_matching.envs.training import COPIES_PER_EXPLORING_START, EPISODE_STEPS, EXPLORING_STEPS, learnable_mode
from gym_matching.model import AnyModel
from gym_matching.policy.safeguard import default_safeguard_limit
from gym_matching.relaxations.afterstate_value import AfterstateValue
from gym_matching.relaxations.prices import Prices
from gym_matching.relaxations.workload import tight_workloads
from gym_matching.shaping.joint import JointFeatures
from gym_matching.shaping.reward_scale import RewardScale
from gym_matching.shaping.workload import VALUES, FeatureMap

from ..algorithm import Arrays, Header, SavedForm, Setup
from ..joint_values import joint_value_function, read_value_function, require_workloads, write_value_function
from ..kind_traits import traits_of
from ..recipe import ActionMode, Count, Flag, Fraction, Recipe, Settings, among, at_least
from ..selection_defaults import default_evaluations, is_quick_to_score

NETWORK_LIBRARIES = ("gymnasium", "numpy", "torch", "stable-baselines3", "sb3-contrib")
PRICES_NEED_PPO = "values='prices' serves ppo on a market. Leave it out."

_SHORT_DISCOUNT = 0.97
_LONG_DISCOUNT = 0.99


def default_discount(model: AnyModel, shaping: bool) -> float:
    """Shaping shortens the horizon fully only for one bottleneck, because the terms of several overlap."""
    if shaping and traits_of(model).has_workloads and len(tight_workloads(model)) <= 1:
        return _SHORT_DISCOUNT
    return _LONG_DISCOUNT


def learns_from_differences(model: AnyModel, requested: Settings) -> bool:
    """Whether the reward will be the change in the holding cost.

    A match that is put off for one slot then loses only 1 − γ of its worth, and each algorithm needs other defaults in
    order to notice that.
    """
    return traits_of(model).has_workloads and not requested.get("shaping", True)


@dataclass(frozen=True, kw_only=True)
class NetworkRecipe(Recipe):
    """The settings of a network and of the environment that it learns in.

    Attributes:
        shaping: Whether the reward is shaped.
        action_mode: Whether an action is a whole matching ("flat") or one edge ("edge").
        learning_rate: The first learning rate. It falls towards zero during the run.
        gamma: The discount for each step.
        batch_size: The transitions in one gradient step.
        width: The units in each of the two hidden layers.
        environments: The copies of the environment that run side by side.
        episode_steps: The length of an ordinary episode.
        overload_environments: How many copies use exploring starts, from long queues. The default is one in eight.
        overload_steps: The length of an episode from an exploring start.
        values: The value function behind the features and the shaping: "paper", "joint" or "prices".
    """

    shaping: Flag = True
    action_mode: ActionMode = "flat"
    learning_rate: Fraction = 1e-3
    gamma: Fraction = _SHORT_DISCOUNT
    batch_size: Annotated[int, at_least(2)] = 1024
    width: Count = 64
    environments: Count = 64
    episode_steps: Count = EPISODE_STEPS
    overload_environments: Annotated[int, at_least(0)] = 8
    overload_steps: Count = EXPLORING_STEPS
    values: Annotated[str, among(*VALUES, "prices")] = "paper"

    @classmethod
    def for_model(cls, algo: str, steps: int, model: AnyModel, requested: Settings) -> Self:
        """The defaults that depend on the model. Raises for a requested setting that the model cannot serve."""
        if requested.get("values") == "joint":
            require_workloads(model)
        if requested.get("shaping") is True and not model.is_exponential:
            raise ValueError(f"Shaping needs exponential patience, which {model.name} lacks. Train with --no-shaping.")
        return cls(
            algo=algo,
            steps=steps,
            shaping=model.is_exponential,
            action_mode=learnable_mode(model),
            trained_range=default_safeguard_limit(model),
            gamma=default_discount(model, bool(requested.get("shaping", True))),
            evaluations=default_evaluations(model),
            evaluation_steps=2_000_000 if is_quick_to_score(model) else 200_000,
        )

    def with_settings(self, settings: Settings) -> Self:
        recipe = super().with_settings(settings)
        if "overload_environments" not in settings:
            recipe = replace(recipe, overload_environments=recipe.environments // COPIES_PER_EXPLORING_START)
        if recipe.overload_environments >= recipe.environments:
            raise ValueError("overload_environments must be fewer than environments.")
        return recipe


NetworkRecipeT_co = TypeVar("NetworkRecipeT_co", bound=NetworkRecipe, covariant=True)


@dataclass(frozen=True, kw_only=True)
class NetworkSetup(Setup[NetworkRecipeT_co]):
    """With `values="joint"`, `value_function` gives the features and the shaping, in place of `feature_sets`."""

    value_function: AfterstateValue | None = None

    @classmethod
    def prepare(cls, common: Setup[NetworkRecipeT_co]) -> Self:
        model = common.model
        recipe = common.recipe
        model.actions(recipe.action_mode)  # Refuses a flat action space that is too large.
        return cls(
            model=model,
            recipe=recipe,
            versions=common.versions,
            value_function=joint_value_function(model) if recipe.values == "joint" else None,
            feature_sets=FeatureMap(model).sets,
            reward=RewardScale.for_model(model, recipe.shaping),
        )

    def saved_form(self) -> SavedForm:
        if self.value_function is None:
            return SavedForm(version=1)
        return write_value_function(self.value_function)

    @classmethod
    def read(cls, common: Setup[NetworkRecipeT_co], header: Header, arrays: Arrays) -> Self:
        if common.recipe.values == "joint":
            return cls(**vars(common), value_function=read_value_function(common.model, header, arrays))
        return cls(**vars(common))

    def features(self) -> FeatureMap:
        """The map from observations to the network's inputs."""
        if self.value_function is None:
            return FeatureMap(self.model, self.feature_sets)
        return JointFeatures(self.value_function)

    def environment_values(self) -> str | AfterstateValue | Prices:
        """The argument `values` of `training_env`."""
        return "paper" if self.value_function is None else self.value_function

    def reward_text(self) -> str:
        return "shaped reward" if self.recipe.shaping else "unshaped reward"
