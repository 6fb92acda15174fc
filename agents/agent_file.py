"""Saving and loading agents."""

from pathlib import Path

import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.files.writing import PathLike
from gym_matching.lookup import ModelLike, as_model
from gym_matching.model import AnyModel
from gym_matching.policy.base import OTHER_RATES, add_doubt, features_doubt, require_clock
from gym_matching.policy.registry import AGENT_SUFFIXES

from .algorithm import TrainedAgent
from .archive import read_archive, reporting_damage, write_archive
from .foreign_files import refuse_foreign_file
from .registry import find_algorithm

AGENT_FILE = "agent.npz"


def save_agent(agent: TrainedAgent, path: PathLike) -> None:
    """Write an agent file, which `load_agent` reads."""
    write_archive(Path(path), "agent", agent.setup, {"record": agent.record}, agent.parameters)


def _files_meant_by(path: Path) -> list[Path]:
    """The files that a path may stand for, the likeliest first. Its suffix may have been left off."""
    candidates = [path, path / AGENT_FILE, *(Path(f"{path}{suffix}") for suffix in AGENT_SUFFIXES)]
    if path.is_dir():
        candidates += sorted(file for file in path.iterdir() if file.suffix in AGENT_SUFFIXES and file.suffix != ".npz")
    return [file for file in candidates if file.is_file()]


def refuse_foreign_agent(path: Path) -> None:
    """Raise if `path` stands for another library's agent, or for some other file that is not ours."""
    for file in _files_meant_by(path)[:1]:
        refuse_foreign_file(file)


def agent_path(path: PathLike) -> Path:
    """The agent's file, given that file or its run's directory."""
    given = Path(path)
    files = _files_meant_by(given)
    if not files:
        expected = given / AGENT_FILE if given.is_dir() else given
        raise PolicyError(f"There is no saved agent at {expected}. Give the --out directory of a training run.")
    refuse_foreign_file(files[0])
    return files[0]


def load_agent(path: PathLike, model: ModelLike | None = None) -> TrainedAgent:
    """Load a saved agent. This needs no torch, and runs no code from the file.

    Args:
        path: The directory of a training run, or an agent's `.npz` file.
        model: The model that the agent is to run on, if not its own. It must have the agent's graph. If its rates or
            costs differ, the agent keeps the features that it was trained with, and its note says so.

    Returns:
        The agent, which is a `Policy`. For PPO and DQN it is an `Agent`.

    Raises:
        PolicyError: If the file is missing, damaged, of a newer format or another library's, or if `model` has another
            graph, or another period than the one whose phase the agent reads.

    Example:
        >>> import gym_matching as gm
        >>> from gym_matching.agents import load_agent
        >>> brief = {"steps": 20_000, "evaluations": 1, "evaluation_steps": 10_000, "jobs": 1}
        >>> result = gm.train("N", "thresholds", "saved-run", **brief)
        >>> load_agent("saved-run").recipe.steps
        20000
    """
    file = agent_path(path)
    setup, header, parameters = read_archive(file, "agent")
    with reporting_damage(file, "agent"):
        agent = find_algorithm(setup.recipe.algo).make_agent(setup, parameters, header["record"])
        agent.check_parameters()
        empty_queues = np.zeros(len(agent.model.classes))
        agent.match(empty_queues, phase=0)  # One decision shows whether the parameters' shapes agree.
    if model is not None:
        _check_use_on(as_model(model), agent, file)
    return agent


def _check_use_on(model: AnyModel, agent: TrainedAgent, file: Path) -> None:
    """Refuse a model that the agent cannot run on, and note one that it was not trained on."""
    if model == agent.model:
        return
    if not model.shares_policies_with(agent.model):
        raise PolicyError(
            f"The agent in {file} was trained for another graph: {agent.model!r}, not {model!r}. "
            "Classes, edges, their order and max_matches must agree. Train one for this model."
        )
    require_clock(agent, model)
    add_doubt(agent, f"trained on {OTHER_RATES} ({agent.model.name})")
    add_doubt(agent, features_doubt(agent, model))
