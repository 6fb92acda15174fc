"""The trained agents that come with the package, behind the policy names `ppo`, `dqn`, `cma` and `thresholds`."""

from pathlib import Path

from gym_matching.errors import PolicyError
from gym_matching.model import AnyModel
from gym_matching.model.scenarios import scenario_name

from .agent_file import load_agent
from .kinds import AnyAgent


def pretrained_path(scenario: str | None, algo: str) -> Path:
    return Path(__file__).with_name("trained") / f"{scenario}-{algo}.npz"


def available(model: AnyModel, algo: str) -> bool:
    return pretrained_path(scenario_name(model), algo).is_file()


def _shipped(model: AnyModel, algo: str) -> AnyAgent:
    if not available(model, algo):
        names = sorted(path.stem.rpartition("-")[0] for path in pretrained_path("", algo).parent.glob(f"*-{algo}.npz"))
        raise PolicyError(
            f"No {algo} agent ships for this model, only for {', '.join(names)} as they stand. "
            f"Train one with `gym-matching train MODEL --algo {algo} --out DIR`, and give DIR as the policy."
        )
    agent = load_agent(pretrained_path(scenario_name(model), algo))
    agent.note = f"shipped; {agent.note}"
    return agent


def ppo(model: AnyModel) -> AnyAgent:
    return _shipped(model, "ppo")


def dqn(model: AnyModel) -> AnyAgent:
    return _shipped(model, "dqn")


def cma(model: AnyModel) -> AnyAgent:
    return _shipped(model, "cma")


def thresholds(model: AnyModel) -> AnyAgent:
    return _shipped(model, "thresholds")
