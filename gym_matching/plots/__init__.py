"""The paper's figures. Each function returns a matplotlib figure whose `save` also writes its numbers."""

from gym_matching.plots.choices import decisions
from gym_matching.plots.costs import policies, regret, threshold

__all__ = ["decisions", "policies", "regret", "threshold"]
