"""`evaluate`: a policy's long-run cost by simulation, with a 95% interval."""

import math
from dataclasses import dataclass, field

import numpy as np

from gym_matching.arguments import whole_number
from gym_matching.interop.convert import PolicyLike, setting_of
from gym_matching.lookup import ModelLike
from gym_matching.model import AnyModel, Market
from gym_matching.model.log import ArrivalLog
from gym_matching.policy import Policy
from gym_matching.policy.base import doubts_about
from gym_matching.policy.safeguard import RELIANCE_SHARE
from gym_matching.relaxations.closed_sets import slowest_memory
from gym_matching.relaxations.workload import memory_steps
from gym_matching.simulation.control_variates import Spread
from gym_matching.simulation.replay import replay
from gym_matching.simulation.replays import log_cost
from gym_matching.simulation.replications import REPLICATIONS, Plan, Run, empty_queues, simulate
from gym_matching.simulation.stability import QUARTERS, stability_of, steps_to_test_stability
from gym_matching.support import Array, Progress
from gym_matching.support.text import figure, half_width_figure, joined, wrapped
from gym_matching.support.threads import job_count, serial_algebra

DEFAULT_STEPS = 5_000_000
LEAST_STEPS = REPLICATIONS * QUARTERS
_UNCORRECTED_MEMORIES = 7  # Less than a thousandth of the start is then left.


@dataclass(frozen=True)
class Estimate:
    """The long-run mean of c·X.

    Attributes:
        mean, half_width: The estimate and its 95% interval. Both are infinite for an unstable policy.
        stable: True, False, or None when the run was too short to tell. The mean is then provisional.
        queue_means: The mean of Q by class, corrected as `mean` is. Empty for an unstable policy.
        match_rates: Matches per slot, by edge. Empty for an unstable policy.
        steps: The slots measured. A run whose queues run away stops early.
        note: Why there is no cost, or why it is in doubt.
        mean_waits: The slots that an item of each class waits, on average: its queue over its rate, by Little's
            law. An item that is matched as it arrives waits 0. Empty for an unstable policy.
        share_matched, share_lost: Of each class's arrivals. Only a market loses any.
        safeguard_share: The share of the steps in which a safeguard decided in the policy's place.
        queue_distributions: For each class, the share of the time that its queue had the length 0, 1, 2, ... These
            are plain frequencies, with no correction. Empty for an unstable policy, and over a log.

    For a market, costs, rates and waits are in its unit of time, and a step is an arrival.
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
    mean_waits: tuple[float, ...] = field(default=(), repr=False)
    share_matched: tuple[float, ...] = field(default=(), repr=False)
    share_lost: tuple[float, ...] = field(default=(), repr=False)
    step_name: str = field(default="slot", repr=False)
    safeguard_share: float = field(default=0.0, repr=False)
    queue_distributions: tuple[tuple[float, ...], ...] = field(default=(), repr=False)
    spread: Spread | None = field(default=None, repr=False, compare=False)

    @property
    def leans_on_safeguard(self) -> bool:
        """Whether a baseline decided so often that `mean` is not the policy's own cost."""
        return self.safeguard_share >= RELIANCE_SHARE

    def __str__(self) -> str:
        if self.stable is False:
            return wrapped(f"{self.policy}: {self.note}")
        cost = f"{figure(self.mean)} ± {half_width_figure(self.half_width, self.mean)}"
        return wrapped(joined(f"{self.policy}: {cost} (95%, {self.steps:,} {self.step_name}s)", self.note))


def _unstable(name: str, steps: int, seed: int, note: str) -> Estimate:
    return Estimate(name, math.inf, math.inf, False, (), (), steps, seed, note)


def plan_for(model: AnyModel, steps: int, progress: Progress | None = None) -> Plan:
    """Four quarters, after a warm-up of ten times the queues' memory, or of a tenth of the chain if that is less."""
    slots = steps // REPLICATIONS
    windows = np.diff(np.arange(QUARTERS + 1) * slots // QUARTERS).tolist()
    warm_up = min(slots / 10, max(2_000, 10 * memory_steps(model)))
    if isinstance(model, Market):  # Its correction may not undo the empty start.
        warm_up = max(warm_up, min(3 * slots, _UNCORRECTED_MEMORIES * memory_steps(model)))
    return Plan(windows, int(warm_up), progress)


def estimate_of(model: AnyModel, run: Run, policy: Policy, seed: int) -> Estimate:
    name = policy.name
    note = joined(run.note, doubts_about(policy, model))
    stable = stability_of(model, run)
    measured = len(run.runner.queues) * int(run.slots.sum())
    if stable is False:
        longest = model.state_text(max(run.runner.queues, key=np.sum))
        growth = "grow" if run.ran_away or run.shrank.any() else "never shrink"
        return _unstable(
            name,
            measured,
            seed,
            joined(f"unstable: the queues {growth}, and reached {longest}", policy.why_unstable(), note),
        )
    moments, matches, crowded, lengths = run.runner.summary()
    dynamics = model.dynamics
    size = len(model.classes)
    means, half_width, spread = moments.estimate(dynamics.prices, dynamics.item_cost)
    queues = means[:size]
    flows = means[size:] if len(means) > size else matches / measured
    arriving = np.where(model.rates > 0, model.rates, np.inf)
    matched = (flows @ model.graph.incidence / arriving).clip(0, 1)
    lost = np.where(dynamics.can_leave & (model.rates > 0), 1 - matched, 0)
    needed = 0 if stable else max(steps_to_test_stability(model), 3 * slowest_memory(model))
    advice = float(f"{max(4 * measured, 2 * REPLICATIONS * needed):.1g}")
    doubt = "" if stable else f"too short to tell whether it is stable: try {advice:,.0f} steps"
    return Estimate(
        policy=name,
        mean=float(dynamics.cost(queues) - dynamics.gains @ flows),
        half_width=half_width,
        stable=stable,
        queue_means=tuple(queues.tolist()),
        match_rates=tuple(flows.tolist()),
        steps=measured,
        seed=seed,
        note=joined(doubt, policy.safeguard_rule.note(crowded) if policy.safeguard_rule else "", note),
        safeguard_share=crowded,
        spread=spread,
        queue_distributions=tuple(tuple(np.trim_zeros(row / row.sum(), "b").tolist()) for row in lengths if row.any()),
        mean_waits=tuple((queues.clip(min=0) / arriving).tolist()),
        share_matched=tuple(((1 - lost) * (model.rates > 0)).tolist()),
        share_lost=tuple(lost.tolist()),
        step_name=model.step_name,
    )


def _over_a_log(model: AnyModel, policy: Policy, log: ArrivalLog, steps: int, seed: int) -> Estimate:
    """A log cannot show stability, and the interval covers the patience alone: the arrivals are the same each time."""
    passes = int(np.clip(steps // len(log), 2, REPLICATIONS))
    replays = [replay(model, policy, log, seed + number) for number in range(passes)]

    def mean(name: str) -> Array:
        return np.asarray(np.mean([getattr(each, name) for each in replays], axis=0))

    cost = log_cost(replays)
    duration = replays[0].duration
    share = float(mean("safeguard_share"))
    about = f"over the log {log.name}, with {passes} draws of the patience, so it is no long-run cost"
    return Estimate(
        policy=policy.name,
        mean=cost.mean,
        half_width=cost.over_seeds or 0.0,
        stable=None,
        queue_means=tuple((mean("waits") * mean("arrivals") / duration).tolist()),
        match_rates=tuple((mean("matches") / duration).tolist()),
        steps=passes * len(log),
        seed=seed,
        note=joined(
            about, policy.safeguard_rule.note(share) if policy.safeguard_rule else "", doubts_about(policy, model)
        ),
        mean_waits=tuple(mean("waits").tolist()),
        share_matched=tuple(mean("share_matched").tolist()),
        share_lost=tuple(mean("share_lost").tolist()),
        step_name=model.step_name,
        safeguard_share=share,
    )


def evaluate(
    model: ModelLike,
    policy: PolicyLike,
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    *,
    progress: Progress | None = None,
    jobs: int | None = None,
) -> Estimate:
    """Estimate a policy's long-run average cost η (1).

    The slots are shared among 16 chains, each of which first runs a short warm-up. Arrivals depend on
    the seed alone, so policies that are evaluated with one seed face the same ones.

    For an environment that was made with `log=`, it is the mean cost of `replay` over some seeds of the patience.

    Args:
        jobs: The most cores to use, by default all. The result does not depend on it.
    """
    setting = setting_of(model)
    policy = setting.policy(policy)
    model = setting.model
    steps = whole_number(steps, "steps", LEAST_STEPS)
    seed = whole_number(seed, "seed")
    jobs = job_count(jobs)
    if setting.log is not None:
        return _over_a_log(model, policy, setting.log, steps, seed)
    if fault := model.why_no_policy_is_stable:
        return _unstable(policy.name, 0, seed, f"unstable: {fault}")
    with serial_algebra():
        run = simulate(model, policy, empty_queues(model), seed, plan_for(model, steps, progress), jobs)
        return estimate_of(model, run, policy, seed)
