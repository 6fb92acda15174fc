"""Figures of costs, decisions and queues, which include those of the paper.

Each function returns a `Plot`: a matplotlib figure whose `save` also writes the numbers behind it as CSV. Start with
`canvas.py`, which holds that class and the look that all figures share, and then `costs.py`. `doubts.py` gathers the
warnings of the results that a figure draws, and `finish` in `canvas.py` puts them on it.
"""

from gym_matching.plots.choices import decisions
from gym_matching.plots.costs import policies, regret, threshold
from gym_matching.plots.days import day
from gym_matching.plots.diagnoses import mistakes
from gym_matching.plots.plane import workloads
from gym_matching.plots.queues import frontier, tails

FIGURES = "day", "decisions", "frontier", "policies", "regret", "tails", "threshold", "workloads"
"""The names of the figures that `gym-matching figure` draws."""

__all__ = ["day", "decisions", "frontier", "mistakes", "policies", "regret", "tails", "threshold", "workloads"]
