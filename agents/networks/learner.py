"""A Stable-Baselines3 learner whose whole state can be saved as plain arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
import tensorboard  # noqa: F401  Stable-Baselines3 would find it missing only once the run has begun.
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure

from gym_matching.envs.sb3 import MatchingVecEnv
from gym_matching.envs.training import training_env

from ..algorithm import Arrays
from ..budget import most_steps
from ..layers import Layer, pack_layers
from .settings import NetworkRecipe, NetworkSetup

SetupT = TypeVar("SetupT", bound=NetworkSetup[NetworkRecipe])
SB3ModelT = TypeVar("SB3ModelT", bound=BaseAlgorithm)


def make_environment(setup: NetworkSetup[NetworkRecipe], seed: int, features: bool) -> MatchingVecEnv:
    """The environment to learn in. Without `features`, its observations are the bare counts."""
    recipe = setup.recipe
    env = training_env(
        setup.model,
        recipe.environments,
        recipe.shaping,
        seed,
        "sb3",
        action_mode=recipe.action_mode,
        invalid_action="raise",
        features=features,
        values=setup.environment_values(),
        limit=recipe.trained_range,
        episode_steps=recipe.episode_steps,
        overload_environments=recipe.overload_environments,
        overload_steps=recipe.overload_steps,
        reward=setup.reward,
    )
    assert isinstance(env, MatchingVecEnv)
    return env


@contextmanager
def _one_torch_thread() -> Iterator[None]:
    """One thread is faster for networks this small, and gives the same weights on any number of cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _torch_validates_distributions() -> bool:
    """Torch has a public way to set this option and none to read it, so this tries an invalid distribution."""
    try:
        torch.distributions.Normal(0.0, -1.0)
    except ValueError:
        return True
    return False


@contextmanager
def _without_validation() -> Iterator[None]:
    """Spare torch from checking the arguments of every distribution over actions."""
    validating = _torch_validates_distributions()
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.distributions.Distribution.set_default_validate_args(validating)


class _BetweenUpdates(BaseCallback):
    def __init__(self, after_update: Callable[[], None]) -> None:
        super().__init__()
        self._after_update = after_update

    def _on_rollout_start(self) -> None:
        self._after_update()

    def _on_step(self) -> bool:
        return True


class StableBaselinesLearner(ABC, Generic[SetupT, SB3ModelT]):
    """A `Learner` around `sb3_model`, which a subclass builds. It uses one core, whatever `jobs` is."""

    def __init__(self, setup: SetupT, steps_done: int, jobs: int = 1) -> None:
        self._total_steps = setup.recipe.steps
        # Runs with neighbouring seeds, and the parts of a resumed run, share no arrivals.
        (random_bits,) = np.random.SeedSequence([setup.recipe.seed, steps_done]).generate_state(1)
        seed = int(random_bits) // 2  # Leaves room below 2³² for each environment to add its number.
        with _one_torch_thread():
            self.sb3_model = self._build(setup, seed)
        self.sb3_model.num_timesteps = steps_done

    @abstractmethod
    def _build(self, setup: SetupT, seed: int) -> SB3ModelT:
        """An untrained model, with its environment."""

    @abstractmethod
    def _train(self, steps: int, callback: BaseCallback) -> None:
        """Train for this many more steps."""

    @abstractmethod
    def _agent_modules(self) -> Iterable[torch.nn.Module]:
        """The modules that the saved agent runs, in order."""

    @property
    @abstractmethod
    def update_steps(self) -> int:
        """The environment steps between two updates."""

    @property
    def steps_done(self) -> int:
        return int(self.sb3_model.num_timesteps)

    def learn(self, logs: Path, after_update: Callable[[], None]) -> None:
        # Stable-Baselines3 rounds up to whole updates, so it is asked for no more than those that fit.
        most_updates = (most_steps(self._total_steps) - self.steps_done) // self.update_steps
        steps = min(self._total_steps - self.steps_done, most_updates * self.update_steps)
        with _one_torch_thread(), _without_validation():
            self.sb3_model.set_logger(configure(str(logs), ["tensorboard"]))
            try:
                self._train(steps, _BetweenUpdates(after_update))
                after_update()
            finally:
                self.sb3_model.logger.close()

    def log(self, values: dict[str, float]) -> None:
        for name, value in values.items():
            self.sb3_model.logger.record(name, value)
        self.sb3_model.logger.dump(self.steps_done)

    def parameters(self) -> Arrays:
        layers = [
            Layer(module.weight.detach().numpy().T.copy(), module.bias.detach().numpy().copy())
            for module in self._agent_modules()
            if isinstance(module, torch.nn.Linear)
        ]
        return pack_layers(layers)

    def state(self) -> Arrays:
        policy = self.sb3_model.policy
        arrays = {f"policy/{name}": tensor.numpy() for name, tensor in policy.state_dict().items()}
        for number, moments in policy.optimizer.state_dict()["state"].items():
            arrays |= {f"optimizer/{number}/{name}": tensor.numpy() for name, tensor in moments.items()}
        return arrays

    def restore(self, state: Arrays) -> None:
        policy = self.sb3_model.policy
        policy.load_state_dict({name: torch.tensor(state[f"policy/{name}"]) for name in policy.state_dict()})
        optimizer = policy.optimizer.state_dict()
        for key, array in state.items():
            if key.startswith("optimizer/"):
                _, number, name = key.split("/")
                moments = optimizer["state"].setdefault(int(number), {})
                moments[name] = torch.tensor(array)
        policy.optimizer.load_state_dict(optimizer)
