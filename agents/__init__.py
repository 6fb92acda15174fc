"""PPO and DQN agents. A saved agent runs on NumPy alone; training needs the `agents` extra."""

from .agent import Agent
from .agent_file import load_agent
from .training import TrainingResult, train

__all__ = ["Agent", "TrainingResult", "load_agent", "train"]
