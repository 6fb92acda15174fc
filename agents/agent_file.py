"""Saving and loading agents."""

from pathlib import Path

import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.files.writing import PathLike
from gym_matching.lookup import ModelLike, as_model
from gym_matching.policy.base import OTHER_RATES, add_doubt, require_clock
from gym_matching.support import Array

from .agent import Agent, Layers
from .archive import read_archive, reading, write_archive
from .kinds import AnyAgent, make_agent

AGENT_FILE = "agent.npz"


def pack_layers(layers: Layers) -> dict[str, Array]:
    return {
        f"{part}_{k}": array
        for k, layer in enumerate(layers)
        for part, array in zip(("weights", "biases"), layer, strict=True)
    }


def unpack_layers(arrays: dict[str, Array]) -> Layers:
    count = sum(name.startswith("weights_") for name in arrays)
    return [(arrays[f"weights_{k}"], arrays[f"biases_{k}"]) for k in range(count)]


def save_agent(agent: AnyAgent, path: PathLike) -> None:
    write_archive(Path(path), "agent", agent.setup, {"record": agent.record}, pack_layers(agent.layers))


def agent_path(path: PathLike) -> Path:
    file = Path(path) / AGENT_FILE if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise PolicyError(f"There is no saved agent at {file}. Give the --out directory of a training run.")
    return file


def load_agent(path: PathLike, model: ModelLike = None) -> AnyAgent:
    """Load an agent from a training directory or an .npz file.

    If `model` is given it must have the agent's graph. Its rates and costs may differ: the agent keeps
    the features that it was trained with, and its note says so.
    """
    file = agent_path(path)
    setup, header, arrays = read_archive(file, "agent")
    with reading(file, "agent"):
        agent = make_agent(setup, unpack_layers(arrays), header["record"])
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("its weights are not finite")
        if isinstance(agent, Agent) and len(agent.layers[-1][1]) != agent.outputs:
            raise ValueError("its network does not fit its model")
        agent.match(np.zeros(len(agent.model.classes)), phase=0)  # Raises if the layers do not fit together.
    if model is not None and (model := as_model(model)) != agent.model:
        if not model.shares_policies_with(agent.model):
            raise PolicyError(
                f"The agent in {file} was trained for another graph: {agent.model!r}, not {model!r}. "
                "Classes, edges, their order and max_matches must agree. Train one for this model."
            )
        require_clock(agent, model)
        add_doubt(agent, f"trained on {OTHER_RATES} ({agent.model.name})")
    return agent
