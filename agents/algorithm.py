"""What an algorithm supplies. Training, agent files, checkpoints, sweeps and the command line rely on nothing else.

A run goes through four objects, and an algorithm chooses the class of each:

1. The `Recipe` holds the hyperparameters: the algorithm's defaults for the model, with the user's changes.
2. The `Setup` adds whatever is computed from the model before learning starts. It stays fixed throughout the run.
3. The `Learner` runs the training loop. What it has learned so far is its parameters, which are named arrays.
4. The `TrainedAgent` is the policy that a setup and parameters define. An agent file holds exactly those two.
"""

from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.policy import Policy
from gym_matching.shaping.reward_scale import RewardScale
from gym_matching.support import Array

from .kind_traits import traits_of
from .recipe import Recipe, Settings

Arrays = dict[str, Array]
Header = dict[str, Any]
"""The parsed JSON at the head of an agent file or a checkpoint."""
Record = dict[str, float | None]
"""The training step of an agent's parameters, and what was measured of them: the fields of `selection.Score`."""

NEWEST_FORMAT = 4
_FORMAT_OF_NEW_ALGORITHMS = 3  # Format 4 differs from it only in the model that it holds.

RecipeT = TypeVar("RecipeT", bound=Recipe)
RecipeT_co = TypeVar("RecipeT_co", bound=Recipe, covariant=True)


@dataclass(frozen=True, kw_only=True)
class Setup(Generic[RecipeT_co]):
    """Everything but the learned parameters that fixes what an agent does. An algorithm may add fields in a subclass.

    Attributes:
        model: The model that the agent is trained on.
        recipe: The hyperparameters.
        versions: The version of each library that training used.
        feature_sets: The sets of demand classes whose workloads enter the features and the shaped reward, if any.
        reward: How a step's cost is turned into the learner's reward.
    """

    model: AnyModel
    recipe: RecipeT_co
    versions: dict[str, str]
    feature_sets: list[list[int]] = field(default_factory=list)
    reward: RewardScale = field(default_factory=RewardScale.unchanged)


SetupT = TypeVar("SetupT", bound=Setup[Recipe])


@dataclass(frozen=True)
class SavedForm:
    """What a file must hold of a setup, beyond the fields of `Setup` itself.

    Attributes:
        version: The oldest file format that can hold it. A new algorithm keeps the default.
        header: Further entries for the JSON header.
        arrays: Further arrays.
    """

    version: int = _FORMAT_OF_NEW_ALGORITHMS
    header: Mapping[str, object] = field(default_factory=dict)
    arrays: Arrays = field(default_factory=dict)


class TrainedAgent(Policy):
    """A policy that training produced, as `train` and `load_agent` return it. It runs without torch.

    Attributes:
        model: The model that it was trained on.
        recipe: Its algorithm, as `recipe.algo`, and the hyperparameters, such as `recipe.gamma`.
        versions: The version of each library that training used.
        record: The training step at which it was saved (`steps`), its long-run `cost` with the `half_width` of the
            95% interval, whether it drained long queues (`recovers`), and whether the run that scored it was long
            enough for the stability test (`judged`).

    Example:
        >>> import gym_matching as gm
        >>> agent = gm.make_policy("thresholds", "N")
        >>> agent.recipe.algo, agent.model.name
        ('thresholds', 'N')
    """

    def _set_origin(self, setup: Setup[Recipe], parameters: Arrays, record: Record) -> None:
        """A subclass calls this in its constructor, so that the agent can be saved."""
        self.setup = setup
        self.parameters = parameters
        self.record = record
        self.recipe = setup.recipe
        self.versions = setup.versions
        self.name = setup.recipe.algo

    def hands_over(self, states: Array) -> Array:
        """Tell where the agent's safeguard decides in its place.

        Args:
            states: Queue lengths, with one row for each state and one column for each class.

        Returns:
            One boolean for each state. All are false for an agent that has no safeguard.
        """
        if self.safeguard_rule is None:
            return np.zeros(len(states), dtype=bool)
        return self.safeguard_rule.applies(states)

    def rule_text(self) -> str:
        """Write out the learned rule.

        Returns:
            The rule as text, or an empty string if it has no form that a person could read.
        """
        return ""

    def check_parameters(self) -> None:
        """Check the parameters that were read from a file.

        Raises:
            ValueError: If training cannot have produced them.
        """
        if not all(np.isfinite(array).all() for array in self.parameters.values()):
            raise ValueError("its weights are not finite")


class Learner(Protocol):
    """One run of an algorithm's training loop."""

    @property
    def steps_done(self) -> int:
        """The environment steps so far, including those before the run was resumed."""

    @property
    def update_steps(self) -> int:
        """The environment steps that the next update will take."""

    def learn(self, logs: Path, after_update: Callable[[], None]) -> None:
        """Make updates while `budget.update_fits`. Call `after_update` after each, the last one included."""

    def log(self, values: dict[str, float]) -> None:
        """Add a checkpoint's scores to the learner's own log in the directory `logs`, if it keeps one."""

    def parameters(self) -> Arrays:
        """A copy of what has been learned, for `Algorithm.make_agent`. No name contains a slash."""

    def state(self) -> Arrays:
        """All that `restore` needs in order to continue the run. Every name contains a slash."""

    def restore(self, state: Arrays) -> None:
        """Continue from a checkpoint's state."""


class Algorithm(Protocol[RecipeT, SetupT]):
    """A way to train an agent. A class that inherits from this protocol gets the defaults below.

    Attributes:
        name: Its key in the registry.
        recipe_type: The dataclass that declares its settings.
        libraries: The packages whose versions a saved agent records.
        keeps_last_checkpoint: Whether the result is the last checkpoint, and not the one with the best score.
        uses_all_cores: Whether `jobs` defaults to all cores, and not to one.
    """

    name: str
    recipe_type: type[RecipeT]
    libraries: tuple[str, ...] = ("numpy",)
    keeps_last_checkpoint: bool = False
    uses_all_cores: bool = False

    @abstractmethod
    def default_recipe(self, model: AnyModel, requested: Settings) -> RecipeT:
        """The defaults, which may depend on the model and on the user's settings. Those are applied afterwards.

        Raises `ValueError` if the algorithm cannot serve this model with these settings.
        """

    @abstractmethod
    def prepare(self, common: Setup[RecipeT], requested: Collection[str]) -> SetupT:
        """Complete the setup of a new run. `requested` names the settings that the user gave."""

    @abstractmethod
    def learner_type(self) -> Callable[[SetupT, int, int], Learner]:
        """The learner's class, which takes the setup, the steps already done and the number of cores.

        Import here whatever only training needs, so that a saved agent loads without it.
        """

    @abstractmethod
    def make_agent(self, setup: SetupT, parameters: Arrays, record: Record) -> TrainedAgent:
        """The agent that these parameters define."""

    def write_setup(self, setup: SetupT) -> SavedForm:
        """The saved form of whatever `prepare` added to the setup."""
        return SavedForm()

    @abstractmethod
    def read_setup(self, common: Setup[RecipeT], header: Header, arrays: Arrays) -> SetupT:
        """The inverse of `write_setup`. It removes its own arrays from `arrays`."""

    def curve_title(self, setup: SetupT) -> str:
        """The title of the learning curve."""
        return f"{self.name} on {setup.model.name}"

    def extra_references(self, setup: SetupT) -> tuple[str, ...]:
        """The baselines that the learning curve shows beside the model's usual one."""
        return ()


def make_recipe(algorithm: Algorithm[RecipeT, SetupT], model: AnyModel, settings: Settings) -> RecipeT:
    """An algorithm's defaults for a model, with the given settings checked and applied."""
    defaults = algorithm.default_recipe(model, settings)
    if not traits_of(model).has_edge_mode:
        settings = {**settings, "action_mode": "flat"}
    return defaults.with_settings(settings)
