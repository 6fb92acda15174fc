"""Trained agents. A saved one runs without torch; training PPO and DQN needs the `agents` extra."""

from .agent import Agent
from .agent_file import load_agent
from .training import TrainingResult, train

__all__ = ["Agent", "TrainingResult", "load_agent", "train"]
