"""What the evolution strategies share: they improve a population of candidates, one generation at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path

from .budget import update_fits

SEARCH_LIBRARIES = ("numpy", "cmaes")
LEAST_POPULATION = 4  # CMA-ES recombines the better half of a generation, which needs two candidates.
LEAST_TRIAL_STEPS = 100  # A small budget shortens the trials, but not below this.


class GenerationalSearch(ABC):
    """The training loop of a `Learner` that works in generations. A subclass counts its own `steps_done`."""

    def __init__(self, total_steps: int) -> None:
        self._total_steps = total_steps
        self.steps_done = 0

    @property
    @abstractmethod
    def update_steps(self) -> int:
        """The steps that the next generation will take."""

    @abstractmethod
    def run_generation(self) -> None:
        """Draw candidates, simulate each, and update the search."""

    def learn(self, logs: Path, after_update: Callable[[], None]) -> None:
        while update_fits(self.steps_done, self.update_steps, self._total_steps):
            self.run_generation()
            after_update()

    def log(self, values: dict[str, float]) -> None:  # noqa: B027
        """A search keeps no log beside the learning curve."""
