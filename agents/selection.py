"""Scoring checkpoints. The best is chosen by long-run cost, never by training reward."""

import math
from dataclasses import dataclass, replace

from gym_matching.simulation.evaluation import evaluate
from gym_matching.simulation.recovery import recovers
from gym_matching.support.text import figure, half_width_figure

from .algorithm import TrainedAgent
from .kind_traits import traits_of

SELECTION_SEED = 2**40
"""Checkpoints are compared on these arrivals. Reported scores use others, so that the choice does not bias them."""
_SCREENING_STEPS = 32_000  # Enough to recognise a very poor agent.
_POOR_COST_RATIO = 3  # An agent that costs this many times the reference is not worth a long run.
_PAIRS_BEYOND_RANGE = 50  # The test of recovery starts this far above the queues that the agent was trained on.


@dataclass(frozen=True)
class Score:
    """What was measured of a checkpoint.

    Attributes:
        steps: The training step at which it was taken.
        cost: Its estimated long-run cost.
        half_width: The half-width of the 95% confidence interval.
        recovers: Whether it drains long queues. This is tested only if it could be the best, and is otherwise None.
        judged: Whether the run was long enough for the stability test.
    """

    steps: int
    cost: float
    half_width: float
    recovers: bool | None
    judged: bool = True

    def __str__(self) -> str:
        if self.cost == math.inf:
            return "unstable"
        doubt = "" if self.judged else ", on a run too short for the stability test"
        return f"cost {figure(self.cost)} ± {half_width_figure(self.half_width, self.cost)}{doubt}"

    @property
    def rank(self) -> tuple[bool, bool, bool, float]:
        """Lower is better. Draining long queues counts first, then passing the stability test, and then the cost."""
        return not self.recovers, self.cost == math.inf, not self.judged, self.cost


def score_checkpoint(agent: TrainedAgent, steps: int, best: Score | None, reference_cost: float, jobs: int) -> Score:
    """Score the agent of this training step. A short run comes first, and may spare the long one.

    `best` is the score to beat, if any, and `reference_cost` is the cost of a stable baseline.
    """
    model = agent.model
    recipe = agent.recipe
    estimate = evaluate(model, agent, min(_SCREENING_STEPS, recipe.evaluation_steps), SELECTION_SEED, jobs=jobs)
    if traits_of(model).has_positive_cost:
        promising = estimate.mean < _POOR_COST_RATIO * reference_cost
    else:
        promising = math.isfinite(estimate.mean)
    if promising:
        estimate = evaluate(model, agent, recipe.evaluation_steps, SELECTION_SEED, jobs=jobs)

    score = Score(steps, estimate.mean, estimate.half_width, recovers=None, judged=estimate.stable is not None)
    if not promising or not math.isfinite(score.cost):
        return score
    could_be_best = best is None or replace(score, recovers=True).rank < best.rank
    if not could_be_best:
        return score
    long_queues = recipe.trained_range + _PAIRS_BEYOND_RANGE
    return replace(score, recovers=recovers(model, agent, long_queues, sum(estimate.queue_means)))
