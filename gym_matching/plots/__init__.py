"""The paper's figures, and ours. Each function returns a matplotlib figure whose `save` also writes its numbers."""

from gym_matching.plots.choices import decisions
from gym_matching.plots.costs import policies, regret, threshold
from gym_matching.plots.days import day
from gym_matching.plots.diagnoses import mistakes
from gym_matching.plots.plane import workloads
from gym_matching.plots.queues import frontier, tails

FIGURES = "day", "decisions", "frontier", "policies", "regret", "tails", "threshold", "workloads"
"""Those that `gym-matching figure` draws."""

__all__ = ["day", "decisions", "frontier", "mistakes", "policies", "regret", "tails", "threshold", "workloads"]
