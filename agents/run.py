"""The directory of a training run."""

import math
from dataclasses import asdict, dataclass, field
from operator import attrgetter
from pathlib import Path

from gym_matching.files.writing import write_csv
from gym_matching.plots.learning import save_learning_curve
from gym_matching.support import Array

from .agent import Layers, Setup
from .agent_file import AGENT_FILE, pack_layers, save_agent, unpack_layers
from .archive import read_archive, reading, write_archive
from .kinds import AnyAgent, make_agent
from .recipes import SEARCHES
from .selection import Score

CHECKPOINT_FILE = "checkpoint.npz"
LOGS = "tensorboard"
_FILES = AGENT_FILE, CHECKPOINT_FILE, "curve.csv", "curve.png"


def holds_run(directory: Path) -> bool:
    return any((directory / name).exists() for name in (*_FILES, LOGS))


def log_files(directory: Path) -> set[Path]:
    return set((directory / LOGS).glob("events.out.*"))


@dataclass
class Checkpoint:
    """All that a run needs to go on. The other files of its directory follow from this one."""

    setup: Setup
    references: dict[str, float]  # The lines that the learning curve is drawn against.
    scores: list[Score] = field(default_factory=list)
    best_layers: Layers = field(default_factory=list)
    learner_state: dict[str, Array] = field(default_factory=dict)

    @property
    def steps_done(self) -> int:
        return self.scores[-1].steps if self.scores else 0

    @property
    def best(self) -> Score:
        """Scores use the model's rates, which must play no part in a search from rewards alone. It keeps its last."""
        if self.setup.recipe.algo == "thresholds":
            return self.scores[-1]
        return min(reversed(self.scores), key=lambda score: score.rank)

    def agent(self) -> AnyAgent:
        return make_agent(self.setup, self.best_layers, asdict(self.best))

    def save(self, directory: Path) -> None:
        header = {"references": self.references, "scores": [asdict(score) for score in self.scores]}
        arrays = pack_layers(self.best_layers) | self.learner_state
        write_archive(directory / CHECKPOINT_FILE, "checkpoint", self.setup, header, arrays)

    def publish(self, directory: Path) -> None:
        """Write the best agent and the learning curve."""
        save_agent(self.agent(), directory / AGENT_FILE)
        columns = "steps", "cost", "half_width", "recovers"
        write_csv(directory / "curve.csv", columns, map(attrgetter(*columns), self.scores))
        recipe = self.setup.recipe
        title = f"{recipe.algo if recipe.algo == 'thresholds' else recipe.algo.upper()} on {self.setup.model.name}"
        if recipe.algo not in SEARCHES:
            title += ", shaped reward" if recipe.shaping else ", unshaped reward"
        points = [(score.steps, score.cost, score.half_width) for score in self.scores]
        save_learning_curve(directory / "curve.png", title, points, self.best.steps, self.references)

    @classmethod
    def load(cls, directory: Path) -> "Checkpoint":
        path = directory / CHECKPOINT_FILE
        setup, header, arrays = read_archive(path, "checkpoint")
        with reading(path, "checkpoint"):
            scores = [
                Score(**row | {key: math.inf for key in ("cost", "half_width") if row[key] is None})
                for row in header["scores"]
            ]
            state = {name: array for name, array in arrays.items() if "/" in name}
            return cls(setup, header["references"], scores, unpack_layers(arrays), state)
