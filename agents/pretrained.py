"""The pretrained agents that come with the package. Each is a policy under its algorithm's name."""

from collections.abc import Callable
from pathlib import Path

from gym_matching.errors import PolicyError
from gym_matching.model import AnyModel
from gym_matching.model.scenarios import scenario_name

from .agent_file import load_agent
from .algorithm import TrainedAgent
from .registry import ALGORITHMS

_DIRECTORY = Path(__file__).with_name("trained")


def pretrained_path(scenario: str | None, algo: str) -> Path:
    return _DIRECTORY / f"{scenario}-{algo}.npz"


def available(model: AnyModel, algo: str) -> bool:
    """Whether the model is a scenario that has a pretrained agent of this algorithm."""
    return pretrained_path(scenario_name(model), algo).is_file()


def load_pretrained(model: AnyModel, algo: str) -> TrainedAgent:
    if not available(model, algo):
        scenarios = sorted(path.stem.removesuffix(f"-{algo}") for path in _DIRECTORY.glob(f"*-{algo}.npz"))
        raise PolicyError(
            f"There is no pretrained {algo} agent for this model, only for the unchanged scenarios "
            f"{', '.join(scenarios)}. "
            f"Train one with `gym-matching train MODEL --algo {algo} --out DIR`, and give DIR as the policy."
        )
    agent = load_agent(pretrained_path(scenario_name(model), algo))
    agent.note = f"pretrained; {agent.note}"
    return agent


def __getattr__(algo: str) -> Callable[[AnyModel], TrainedAgent]:
    """Give each algorithm the entry point `pretrained:<its name>`, which the policy registry calls with a model."""
    if algo not in ALGORITHMS:
        raise AttributeError(f"module {__name__!r} has no attribute {algo!r}")
    return lambda model: load_pretrained(model, algo)
