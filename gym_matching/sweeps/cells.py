"""One cell of a sweep. It carries all that it needs, so a worker needs no shared disk."""

import hashlib
import json
import tempfile
import threading
from dataclasses import dataclass, field
from functools import singledispatch
from pathlib import Path
from typing import Any, Literal, NamedTuple

import gym_matching
from gym_matching.exact.optima import stored_optimum
from gym_matching.files.document import to_document
from gym_matching.files.writing import plain
from gym_matching.interop.convert import as_policy
from gym_matching.model import AnyModel, Model
from gym_matching.policy import Policy, make_policy
from gym_matching.relaxations.bound import standard_bound
from gym_matching.relaxations.relaxation import relax
from gym_matching.simulation.evaluation import Estimate, evaluate
from gym_matching.support.text import joined, sentences

Row = dict[str, Any]
"""Values by column, as a cell's JSON file holds them."""
CellKind = Literal["policy", "agent", "train"]

RESULT_COLUMNS = ("status", "mean", "half_width", "eta_hat", "lower_bound", "optimum", "note", "release")
WARNINGS = "warnings"
"""The key of a result's doubts, as sentences. It is no column: `note` has them, among remarks on the policy."""
TRAINING_STEPS = "train_steps"
"""A sweep's name for an algorithm's setting `steps`, since its own `steps` is the length of each evaluation."""

_DIGEST_LENGTH = 24  # Hexadecimal digits. Stored cells are named by it.

# Training seeds global generators, so two cells in threads of one worker would disturb each other.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Outcome:
    """A cell's result columns and, if it trained an agent, the content of that agent's file."""

    result: Row
    agent: bytes | None = None

    @classmethod
    def failure(cls, error: BaseException) -> "Outcome":
        one_line = " ".join(f"{type(error).__name__}: {error}".split())
        return cls({"status": "failed", "note": one_line})


class FinishedCell(NamedTuple):
    number: int  # The cell's position in the grid.
    outcome: Outcome


@dataclass(frozen=True)
class Cell:
    """One policy or algorithm, with one choice of parameters, on one model with one seed.

    Attributes:
        model_label: The model as the user named it.
        delta: The value of δ, if the sweep varies it for this model.
        model: The model, or the error that building it raised.
        kind: "policy" for a registered name, "agent" for a saved agent, and "train" for an algorithm.
        name: The name of the policy or algorithm, or the agent's path.
        parameters: The policy's parameters, or the algorithm's settings.
        seed: The seed of the arrivals and of training.
        steps: The length of the evaluation.
        agent: The content of a saved agent's file.
        doubt: A doubt about the request, which is not stored with the cell's result.
    """

    model_label: str
    delta: float | None
    model: AnyModel | Exception
    kind: CellKind
    name: str
    parameters: Row
    seed: int
    steps: int
    agent: bytes | None = field(default=None, repr=False)
    doubt: str = ""

    def key(self, model_digest: str) -> str:
        """A name for the cell's content, so that an edited model file or agent is run again."""
        source = self.name if self.agent is None else hashlib.sha256(self.agent).hexdigest()
        return _digest([model_digest, self.kind, source, self.parameters, self.seed, self.steps])

    def __str__(self) -> str:
        settings = {"delta": self.delta, **self.parameters, "seed": self.seed}
        listed = " ".join(f"{name}={value}" for name, value in settings.items() if value is not None)
        return f"{self.model_label} {self.name} {listed}"


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:_DIGEST_LENGTH]


def model_digest(model: AnyModel) -> str:
    """Neither the model's name nor the record of the log that it was fitted to affects a result."""
    document = {key: value for key, value in to_document(model).items() if key != "log"}
    return _digest(document | {"name": ""})


@singledispatch
def _workload_bounds(model: AnyModel) -> Row:
    """The columns from the workload relaxation. They are empty for a kind of model that has none."""
    return {"eta_hat": None, "lower_bound": None}


@_workload_bounds.register
def _workload_bounds_of_model(model: Model) -> Row:
    relaxation = relax(model)
    return {"eta_hat": relaxation.eta_hat, "lower_bound": relaxation.lower_bound}


def _status(estimate: Estimate) -> str:
    if estimate.leans_on_safeguard:
        return "leans"
    if estimate.stable is None:
        return "too short"
    return "stable" if estimate.stable else "unstable"


def _evaluate(cell: Cell, model: AnyModel, policy: Policy, training_note: str = "") -> Row:
    estimate = evaluate(model, policy, cell.steps, cell.seed, jobs=1)
    bound = standard_bound(model)
    result = {
        "status": _status(estimate),
        "mean": estimate.mean,
        "half_width": estimate.half_width,
        **_workload_bounds(model),
        "optimum": stored_optimum(model),
        "note": joined(estimate.note, training_note, bound.note, policy.note),
        "release": gym_matching.__version__,
        "bound": bound.value,
        WARNINGS: [*estimate.warnings, *sentences(training_note), *bound.warnings],
    }
    return plain(result)


def _run(cell: Cell, model: AnyModel, scratch: Path) -> Outcome:
    if cell.kind == "policy":
        return Outcome(_evaluate(cell, model, make_policy(cell.name, model, **cell.parameters)))
    agent_file = scratch / gym_matching.agents.agent_file.AGENT_FILE
    if cell.agent is not None:
        agent_file.write_bytes(cell.agent)
        return Outcome(_evaluate(cell, model, as_policy(agent_file, model)))
    settings = dict(cell.parameters)
    steps = settings.pop(TRAINING_STEPS, None)
    trained = gym_matching.train(model, cell.name, scratch, steps=steps, seed=cell.seed, jobs=1, **settings)
    return Outcome(_evaluate(cell, model, as_policy(agent_file, model), trained.note), agent_file.read_bytes())


def run_cell(number: int, cell: Cell) -> FinishedCell:
    """Whatever goes wrong in a cell becomes its result, and harms no other cell."""
    assert isinstance(cell.model, AnyModel)
    try:
        with _ONE_AT_A_TIME, tempfile.TemporaryDirectory() as scratch:
            return FinishedCell(number, _run(cell, cell.model, Path(scratch)))
    except Exception as error:
        return FinishedCell(number, Outcome.failure(error))
