"""Scoring checkpoints. The best is chosen by long-run cost, never by training reward."""

import math
from dataclasses import dataclass, replace

from gym_matching.simulation.estimate import evaluate
from gym_matching.simulation.recovery import recovers

from .kinds import AnyAgent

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
    judged: bool = True  # False if the run was too short to tell whether it is stable.

    @property
    def rank(self) -> tuple[bool, bool, bool, float]:
        """Lower is better. An agent that drains an overload comes first, and then one whose run showed it stable."""
        return not self.recovers, self.cost == math.inf, not self.judged, self.cost


def score(agent: AnyAgent, steps: int, best: Score | None, reference: float, jobs: int | None = None) -> Score:
    """`reference` is a sound policy's cost. A short run spares the long one for an agent far above it."""
    model = agent.model
    recipe = agent.recipe
    estimate = evaluate(model, agent, min(_SCREEN_STEPS, recipe.evaluation_steps), SELECTION_SEED, jobs=jobs)
    plausible = estimate.mean < 3 * reference or (model.kind == "market" and math.isfinite(estimate.mean))
    if plausible:
        estimate = evaluate(model, agent, recipe.evaluation_steps, SELECTION_SEED, jobs=jobs)
    hopeful = Score(steps, estimate.mean, estimate.half_width, True, estimate.stable is not None)
    contends = plausible and math.isfinite(estimate.mean) and (best is None or hopeful.rank < best.rank)
    drains = recovers(model, agent, recipe.trained_range + 50, sum(estimate.queue_means)) if contends else None
    return replace(hopeful, recovers=drains)
