"""`evaluate`: a policy's long-run cost by simulation, with a 95% interval."""

import math
from dataclasses import dataclass, field

import numpy as np
from threadpoolctl import threadpool_limits

from gym_matching._support import Progress, whole_number
from gym_matching.files.lookup import ModelLike, as_model
from gym_matching.policy import PolicyLike, as_policy
from gym_matching.simulation.chains import CHAINS, empty_queues, simulate
from gym_matching.simulation.verdict import QUARTERS, judge, slots_to_tell
from gym_matching.workload.process import memory_slots

DEFAULT_STEPS = 5_000_000
LEAST_STEPS = CHAINS * QUARTERS


@dataclass(frozen=True)
class Estimate:
    """The long-run mean of c·X.

    Attributes:
        mean, half_width: The estimate and its 95% interval. Both are infinite for an unstable policy.
        stable: True, False, or None when the run was too short to tell. The mean is then provisional.
        queue_means: The mean of Q by class, corrected as `mean` is. Empty for an unstable policy.
        match_rates: Matches per slot, by edge. Empty for an unstable policy.
        steps: The slots measured. A run whose queues run away stops early.
        note: Why there is no cost, or why it is provisional.
    """

    policy: str
    mean: float
    half_width: float
    stable: bool | None
    queue_means: tuple[float, ...] = field(repr=False)
    match_rates: tuple[float, ...] = field(repr=False)
    steps: int
    seed: int
    note: str = ""

    def __str__(self) -> str:
        if self.stable is False:
            return f"{self.policy}: {self.note}"
        text = f"{self.policy}: {self.mean:.3f} ± {max(self.half_width, 0.001):.3f} (95%, {self.steps:,} slots)"
        return f"{text}; {self.note}" if self.note else text


def evaluate(
    model: ModelLike,
    policy: PolicyLike,
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    *,
    progress: Progress | None = None,
) -> Estimate:
    """Estimate a policy's long-run average cost η (1).

    The slots are shared among 16 chains, each of which first runs a short warm-up. Arrivals depend on
    the seed alone, so policies that are evaluated with one seed face the same ones.
    """
    policy, model = as_policy(policy, model), as_model(model)
    steps, seed = whole_number(steps, "steps", LEAST_STEPS), whole_number(seed, "seed")
    slots = steps // CHAINS
    windows = np.diff(np.arange(QUARTERS + 1) * slots // QUARTERS).tolist()
    warm_up = int(min(slots / 10, max(2_000, 10 * memory_slots(model))))
    with threadpool_limits(1):  # Sums then add up in one order, on any number of cores.
        run = simulate(model, policy, empty_queues(model), windows, seed, warm_up, progress)
        stable, measured = judge(model, run), CHAINS * int(run.slots.sum())
        if stable is False:
            longest = max(run.runner.queues, key=np.sum)
            note = f"unstable: the queues grow, and reached {model.state_text(longest)}"
            return Estimate(policy.name, math.inf, math.inf, False, (), (), measured, seed, note)
        moments, matches = run.runner.summary()
        queues, half_width = moments.estimate(model.costs)
    advice = float(f"{max(4 * steps, 2 * CHAINS * slots_to_tell(model)):.1g}")
    return Estimate(
        policy=policy.name,
        mean=float(model.costs @ (queues + model.rates)),
        half_width=half_width,
        stable=stable,
        queue_means=tuple(queues.tolist()),
        match_rates=tuple((matches / measured).tolist()),
        steps=measured,
        seed=seed,
        note="" if stable else f"too short to tell whether it is stable: try {advice:,.0f} steps",
    )
