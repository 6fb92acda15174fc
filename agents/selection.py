"""Scoring checkpoints. The best is chosen by long-run cost, never by training reward."""

import math
from dataclasses import dataclass

from gym_matching.simulation.estimate import evaluate
from gym_matching.simulation.recovery import recovers

from .agent import Agent

SELECTION_SEED = 2**40
"""Checkpoints face these arrivals, and reported scores face others."""
_SCREEN_STEPS = 32_000


@dataclass(frozen=True)
class Score:
    """A checkpoint's long-run cost. `recovers` is None unless it was cheap enough to be the best."""

    steps: int
    cost: float
    half_width: float
    recovers: bool | None

    @property
    def rank(self) -> tuple[bool, float]:
        """Lower is better. An agent that drains an overload beats any that does not."""
        return not self.recovers, self.cost


def score(agent: Agent, steps: int, best: Score | None, reference: float) -> Score:
    """`reference` is a sound policy's cost. A short run spares the long one for an agent far above it."""
    model, recipe = agent.model, agent.recipe
    estimate = evaluate(model, agent, min(_SCREEN_STEPS, recipe.evaluation_steps), SELECTION_SEED)
    plausible = estimate.mean < 3 * reference
    if plausible:
        estimate = evaluate(model, agent, recipe.evaluation_steps, SELECTION_SEED)
    contends = plausible and math.isfinite(estimate.mean) and (best is None or (False, estimate.mean) < best.rank)
    drains = recovers(model, agent, recipe.trained_range + 50, sum(estimate.queue_means)) if contends else None
    return Score(steps, estimate.mean, estimate.half_width, drains)
