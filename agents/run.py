"""The directory of a training run: its checkpoint, and the files that follow from the checkpoint."""

import math
from dataclasses import asdict, dataclass, field
from operator import attrgetter
from pathlib import Path

from gym_matching.files.writing import write_csv
from gym_matching.plots.learning import save_learning_curve
from gym_matching.support.text import joined, sentences

from .agent_file import AGENT_FILE, save_agent
from .algorithm import Arrays, Header, Setup, TrainedAgent
from .archive import read_archive, reporting_damage, write_archive
from .recipe import Recipe
from .registry import find_algorithm
from .selection import Score

CHECKPOINT_FILE = "checkpoint.npz"
LOG_DIRECTORY = "tensorboard"
_CURVE_TABLE = "curve.csv"
_CURVE_FIGURE = "curve.png"
_CURVE_COLUMNS = ("steps", "cost", "half_width", "recovers")


def holds_run(directory: Path) -> bool:
    names = (AGENT_FILE, CHECKPOINT_FILE, _CURVE_TABLE, _CURVE_FIGURE, LOG_DIRECTORY)
    return any((directory / name).exists() for name in names)


def log_files(directory: Path) -> set[Path]:
    return set((directory / LOG_DIRECTORY).glob("events.out.*"))


def _read_score(row: Header) -> Score:
    """JSON has no infinity, so a file holds null in its place."""
    infinite: Header = {key: math.inf for key in ("cost", "half_width") if row[key] is None}
    return Score(**(row | infinite))


@dataclass
class Checkpoint:
    """All that a run needs in order to continue.

    Attributes:
        setup: What stays fixed throughout the run.
        references: The costs that the learning curve is drawn against, by label.
        scores: One for each evaluation so far.
        best_parameters: The parameters of the agent whose score is `best`.
        learner_state: The learner's state at the latest evaluation.
    """

    setup: Setup[Recipe]
    references: dict[str, float]
    scores: list[Score] = field(default_factory=list)
    best_parameters: Arrays = field(default_factory=dict)
    learner_state: Arrays = field(default_factory=dict)

    @property
    def steps_done(self) -> int:
        return self.scores[-1].steps if self.scores else 0

    @property
    def best(self) -> Score:
        """The score of the agent that the run keeps. Of equal scores, the latest wins."""
        if find_algorithm(self.setup.recipe.algo).keeps_last_checkpoint:
            return self.scores[-1]
        return min(reversed(self.scores), key=lambda score: score.rank)

    @property
    def note(self) -> str:
        """The doubts about the checkpoint that the run keeps."""
        best = self.best
        undrained = "" if best.recovers else "no checkpoint was seen to drain long queues, so train for more steps"
        unjudged = "" if best.judged else "the kept checkpoint was scored on a run too short for the stability test"
        return joined(undrained, unjudged)

    def agent(self) -> TrainedAgent:
        """The agent that the run keeps."""
        algorithm = find_algorithm(self.setup.recipe.algo)
        return algorithm.make_agent(self.setup, self.best_parameters, asdict(self.best))

    def save(self, directory: Path) -> None:
        entries = {"references": self.references, "scores": [asdict(score) for score in self.scores]}
        arrays = self.best_parameters | self.learner_state
        write_archive(directory / CHECKPOINT_FILE, "checkpoint", self.setup, entries, arrays)

    def write_results(self, directory: Path) -> None:
        """Write the best agent and the learning curve."""
        save_agent(self.agent(), directory / AGENT_FILE)
        write_csv(directory / _CURVE_TABLE, _CURVE_COLUMNS, map(attrgetter(*_CURVE_COLUMNS), self.scores))
        title = find_algorithm(self.setup.recipe.algo).curve_title(self.setup)
        points = [(score.steps, score.cost, score.half_width) for score in self.scores]
        save_learning_curve(
            directory / _CURVE_FIGURE, title, points, self.best.steps, self.references, sentences(self.note)
        )

    @classmethod
    def load(cls, directory: Path) -> "Checkpoint":
        path = directory / CHECKPOINT_FILE
        setup, header, arrays = read_archive(path, "checkpoint")
        with reporting_damage(path, "checkpoint"):
            scores = [_read_score(row) for row in header["scores"]]
            parameters = {name: array for name, array in arrays.items() if "/" not in name}
            learner_state = {name: array for name, array in arrays.items() if "/" in name}
            return cls(setup, header["references"], scores, parameters, learner_state)
