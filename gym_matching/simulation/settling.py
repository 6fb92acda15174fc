"""Whether a policy with memory had reached its long-run behaviour.

The warm-up and the stability test allow for the time that the queues take to forget their start. A policy's own memory
can take far longer. It then shows as a trend in the cost, which all the replications share, or in the levels that a
`SlowMemory` reports. A policy that changes only after the run has ended, and reports no levels, cannot be seen.
"""

import numpy as np

from gym_matching.simulation.control_variates import Mean, Moments
from gym_matching.simulation.replications import QUARTERS, Run
from gym_matching.support import Array

_SURE_CHANGE = 5.5  # In standard errors. With 16 replications, chance gives it once in 16,000 comparisons.
_SURE_BREAK = 8  # The same, for the best of the 15 places at which one long run can be cut in two.
_SMOOTH = 0.55  # Von Neumann's ratio is near 2 for independent parts. For 16, it is below this once in 5,000 runs.
_LEAST_LEVEL_TREND = 1e-4  # Items in a step. A slower trend changes the rates of matches by less than this share.
_ADVICE = "so this is not yet its long-run cost: try many more steps"


def why_not_settled(run: Run, moments: Moments, estimated: Mean, prices: Array) -> str:
    """The doubt about a run in which the policy's behaviour was still changing. It is empty if there is none."""
    if not run.has_memory:
        return ""
    if _levels_have_trend(run):
        return f"its memory was still changing during the run, {_ADVICE}"
    costs = np.array([[prices @ moments.controlled_mean(own, estimated.weights) for own in row] for row in run.totals])
    if run.parts > 1:
        drifted = _changes_between_parts(costs.mean(axis=0), run.parts)
    else:
        drifted = _changes_between_quarters(costs, estimated.half_width)
    return f"its cost drifted through the run, {_ADVICE}" if drifted else ""


def _is_clear(changes: Array, least: float) -> bool:
    """Whether the mean change over the replications, in any column, is beyond both chance and `least`."""
    standard_errors = changes.std(axis=0, ddof=1) / np.sqrt(len(changes))
    return bool(np.any(abs(changes.mean(axis=0)) > np.maximum(_SURE_CHANGE * standard_errors, least)))


def _levels_have_trend(run: Run) -> bool:
    """Look beyond the first quarter. A memory that settled within it matters only if the cost shows it."""
    if not run.memory_levels.size or run.parts > 1:
        return False
    changes = run.memory_levels[-1] - run.memory_levels[0]
    return _is_clear(changes, _LEAST_LEVEL_TREND * run.window_steps[1:].sum())


def _changes_between_quarters(costs: Array, half_width: float) -> bool:
    """Whether the later quarters clearly differ from the earlier ones, and the interval does not cover their cost."""
    later_costs = np.column_stack([costs[cut:].mean(axis=0) for cut in range(1, QUARTERS)])
    return _is_clear(later_costs - costs.mean(axis=0)[:, None], half_width)


def _changes_between_parts(costs: Array, parts: int) -> bool:
    """Whether the costs of the parts of one long run, in order, move smoothly, or jump from some part on."""
    if np.allclose(costs, costs.mean(), atol=0):
        return False
    group = len(costs) // parts
    if np.sum(np.diff(costs) ** 2) < _SMOOTH * len(costs) * costs.var():
        return True
    for cut in range(group, len(costs), group):
        earlier, later = np.split(costs, [cut])
        variance = (len(earlier) * earlier.var() + len(later) * later.var()) / (len(costs) - 2)
        standard_error = np.sqrt(variance * (1 / len(earlier) + 1 / len(later)))
        if abs(later.mean() - earlier.mean()) > _SURE_BREAK * standard_error:
            return True
    return False
