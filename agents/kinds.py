"""The kind of agent that each algorithm trains."""

from typing import Any, TypeAlias

from .agent import Agent, Layers, Setup
from .threshold_agent import ThresholdAgent
from .tuned import TunedAgent

AnyAgent: TypeAlias = Agent | TunedAgent | ThresholdAgent

_KINDS: dict[str, type[AnyAgent]] = {"ppo": Agent, "dqn": Agent, "cma": TunedAgent, "thresholds": ThresholdAgent}


def make_agent(setup: Setup, layers: Layers, record: dict[str, Any]) -> AnyAgent:
    return _KINDS[setup.recipe.algo](setup, layers, record)
