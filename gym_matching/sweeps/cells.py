"""One cell of a sweep. It carries all that it needs, so a worker needs no shared disk."""

import hashlib
import json
import tempfile
import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import gym_matching
from gym_matching.exact.optima import stored_optimum
from gym_matching.files.document import to_document
from gym_matching.files.writing import plain
from gym_matching.interop.convert import as_policy
from gym_matching.model import AnyModel, Market
from gym_matching.policy import make_policy
from gym_matching.relaxations.bound import standard_bound
from gym_matching.relaxations.relaxation import relax
from gym_matching.simulation.estimate import evaluate
from gym_matching.support import load_entry_point
from gym_matching.support.text import joined

RESULT_COLUMNS = "status", "mean", "half_width", "eta_hat", "lower_bound", "optimum", "note", "release"

# Training seeds global generators, so two cells in threads of one worker would disturb each other.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Outcome:
    """A cell's result columns and, if it trained one, its agent's file."""

    result: dict[str, Any]
    agent: bytes | None = None

    @classmethod
    def failure(cls, error: BaseException) -> "Outcome":
        return cls({"status": "failed", "note": " ".join(f"{type(error).__name__}: {error}".split())})


class Finished(NamedTuple):
    number: int  # The cell's place in the grid.
    outcome: Outcome


@dataclass(frozen=True)
class Cell:
    """`kind` is "policy" for a registered name, "agent" for a saved agent, and "train" for an algorithm."""

    model_label: str
    delta: float | None
    model: AnyModel | Exception
    kind: str
    name: str
    parameters: dict[str, Any]
    seed: int
    steps: int
    agent: bytes | None = field(default=None, repr=False)

    def key(self, model_digest: str) -> str:
        """A name for the cell's content, so that an edited model file or agent is run again."""
        source = self.name if self.agent is None else hashlib.sha256(self.agent).hexdigest()
        return digest([model_digest, self.kind, source, self.parameters, self.seed, self.steps])

    def __str__(self) -> str:
        settings = {"delta": self.delta, **self.parameters, "seed": self.seed}
        listed = " ".join(f"{name}={value}" for name, value in settings.items() if value is not None)
        return f"{self.model_label} {self.name} {listed}"


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:24]


def model_digest(model: AnyModel) -> str:
    return digest({key: value for key, value in to_document(model).items() if key != "log"} | {"name": ""})


def _run(cell: Cell, model: AnyModel, scratch: Path) -> Outcome:
    file = scratch / "agent.npz"
    if cell.kind == "train":
        settings = {"steps" if name == "train_steps" else name: value for name, value in cell.parameters.items()}
        load_entry_point("gym_matching.agents:train")(model, cell.name, scratch, seed=cell.seed, jobs=1, **settings)
    elif cell.agent is not None:
        file.write_bytes(cell.agent)
    policy = make_policy(cell.name, model, **cell.parameters) if cell.kind == "policy" else as_policy(file, model)
    estimate = evaluate(model, policy, cell.steps, cell.seed, jobs=1)
    bounds = (None, None) if isinstance(model, Market) else (relax(model).eta_hat, relax(model).lower_bound)
    status = {True: "stable", False: "unstable", None: "too short"}[estimate.stable]
    status = "leans" if estimate.leans_on_safeguard else status
    note = joined(estimate.note, policy.note)
    values = estimate.mean, estimate.half_width, *bounds, stored_optimum(model)
    result = dict(zip(RESULT_COLUMNS, (status, *values, note, gym_matching.__version__), strict=True))
    return Outcome(
        plain(result | {"bound": standard_bound(model).value}), file.read_bytes() if cell.kind == "train" else None
    )


def run_cell(number: int, cell: Cell) -> Finished:
    """Whatever goes wrong in a cell is its result, and harms no other."""
    assert isinstance(cell.model, AnyModel)
    try:
        with _ONE_AT_A_TIME, tempfile.TemporaryDirectory() as scratch:
            return Finished(number, _run(cell, cell.model, Path(scratch)))
    except Exception as error:
        return Finished(number, Outcome.failure(error))
