"""Keeping a run to its budget, which is the setting `steps`.

A learner works in whole updates: a generation, a rollout, or one step of every environment. The last update may take a
run slightly past its budget. One that would take it further is not made.
"""

_MOST_ROUNDING = 0.05  # As a share of the budget.
_HARMLESS_OVERRUN = 0.01  # A run that exceeds its budget by no more than this share casts no doubt on its result.

ROUNDING_WARNING = "Training took"
"""How the Python warning about `overruns` or `falls_short` begins."""


def most_steps(budget: int) -> int:
    return int(budget * (1 + _MOST_ROUNDING))


def update_fits(steps_done: int, update_steps: int, budget: int) -> bool:
    """Whether a run is to make another update, of this many steps."""
    return steps_done < budget and steps_done + update_steps <= most_steps(budget)


def fitted_length(length: int, parallel_runs: int, budget: int, least: int) -> int:
    """The `length` of the trials or rollouts of an update, shortened if whole updates would overrun the budget."""
    updates = -(-budget // (length * parallel_runs))
    if updates * length * parallel_runs <= most_steps(budget):
        return length
    return max(least, budget // (updates * parallel_runs))


def overruns(steps_done: int, budget: int) -> str:
    """What to say of a run that took more steps than it was given, or ""."""
    if steps_done <= budget:
        return ""
    return f"training took {steps_done:,} steps and not {budget:,}, to complete its last update"


def overruns_harmlessly(steps_done: int, budget: int) -> bool:
    return budget < steps_done <= budget * (1 + _HARMLESS_OVERRUN)


def falls_short(steps_done: int, budget: int) -> str:
    """The doubt about a run that left a noticeable part of its budget unused, or ""."""
    if steps_done >= budget * (1 - _MOST_ROUNDING):
        return ""
    return f"training took only {steps_done:,} of its {budget:,} steps, because another update would overrun them"
