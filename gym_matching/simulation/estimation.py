"""`Estimate`, the result of `evaluate`, and how it is computed from replications or from replays of a log."""

import math
from dataclasses import dataclass, field

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.model.log import ArrivalLog
from gym_matching.policy.base import Policy, doubts_about
from gym_matching.policy.safeguard import PolicyResult
from gym_matching.simulation.backends import backend_of
from gym_matching.simulation.control_variates import Spread
from gym_matching.simulation.replay import replay
from gym_matching.simulation.replays import log_cost
from gym_matching.simulation.replications import REPLICATIONS, Run
from gym_matching.simulation.settling import why_not_settled
from gym_matching.simulation.stability import Stability
from gym_matching.support import Array
from gym_matching.support.text import figure, half_width_figure, joined, wrapped

_LEAST_REPLAYS = 2  # An interval needs two.


@dataclass(frozen=True)
class Estimate(PolicyResult):
    """A policy's long-run average cost, as `evaluate` estimated it.

    For a `Model`, the cost is the mean of c·X in a slot. For a `Market`, costs, rates and waits are in its unit of
    time, and a step is an arrival. The fields that go by class or by edge are empty for an unstable policy.

    Attributes:
        policy: The policy's name.
        mean: The estimated cost. It is infinite for an unstable policy.
        half_width: Half the width of its 95% interval. It is infinite for an unstable policy.
        stable: True, False, or None when the run was too short to tell, or the policy's memory had not settled.
            The mean is then provisional.
        queue_means: The mean of the queue Q, by class, estimated with the same control variates as `mean`.
        match_rates: Matches per slot or unit of time, by edge.
        steps: The steps that were measured. A run whose queues run away stops early.
        seed: The seed of the arrivals.
        note: Why there is no cost, or why it is in doubt.
        mean_waits: How long an item of each class waits on average, whether it is then matched or abandons. This is
            its mean queue over its arrival rate, by Little's law. An item that is matched as it arrives waits 0.
        share_matched: The share of each class's arrivals that are matched.
        share_lost: The share of each class's arrivals that abandon. Only a market loses any.
        step_name: What one step is: "slot" or "arrival".
        safeguard_share: The share of the steps in which a safeguard decided in the policy's place.
        queue_distributions: For each class, the share of the time that its queue had the length 0, 1, 2 and so on.
            These are plain frequencies, without control variates, and are never truncated. It is empty over a log.
        spread: The parts of the interval by replication, from which `Benchmark.difference` pairs two estimates. It is
            None for an unstable policy, and over a log.

    Example:
        >>> import gym_matching as gm
        >>> estimate = gm.evaluate("N", "maxweight", steps=200_000, jobs=1)
        >>> [round(wait) for wait in estimate.mean_waits]
        [0, 10, 9, 0]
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
    def cost(self) -> float:
        """The estimated cost, which is the same as `mean`."""
        return self.mean

    def __str__(self) -> str:
        if self.stable is False:
            return wrapped(f"{self.policy}: {self.note}")
        cost = f"{figure(self.mean)} ± {half_width_figure(self.half_width, self.mean)}"
        return wrapped(joined(f"{self.policy}: {cost} (95%, {self.steps:,} {self.step_name}s)", self.note))


def unstable_estimate(name: str, steps: int, seed: int, note: str) -> Estimate:
    """The result for a policy that has no finite cost. `note` says why."""
    return Estimate(
        name, math.inf, math.inf, stable=False, queue_means=(), match_rates=(), steps=steps, seed=seed, note=note
    )


def estimate_of(model: AnyModel, policy: Policy, run: Run, stability: Stability, seed: int) -> Estimate:
    """The estimate from a finished run and its stability test."""
    note = joined(run.note, doubts_about(policy, model))
    if stability.stable is False:
        note = joined(stability.note, policy.why_unstable(), note)
        return unstable_estimate(policy.name, run.measured_steps, seed, note)

    dynamics = model.dynamics
    summary = run.runner.summary()
    estimated = summary.moments.estimate(
        dynamics.prices, backend_of(model).unseen_cost(summary.matches, run.measured_steps)
    )
    # The means are those of the queues and then, only where matches earn rewards, those of the matches.
    queues, match_rates = np.split(estimated.means, [len(model.classes)])
    if not len(match_rates):
        match_rates = summary.matches / run.measured_steps

    unsettled = why_not_settled(run, summary.moments, estimated, dynamics.prices) if stability.stable else ""
    arrives = model.rates > 0
    rates = np.where(arrives, model.rates, np.inf)  # A class that never arrives then gets shares and waits of 0.
    matched = (match_rates @ model.graph.incidence / rates).clip(0, 1)
    lost = np.where(dynamics.can_leave & arrives, 1 - matched, 0)
    return Estimate(
        policy=policy.name,
        mean=float(dynamics.cost(queues) - dynamics.gains @ match_rates),
        half_width=estimated.half_width,
        stable=None if unsettled else stability.stable,
        queue_means=tuple(queues.tolist()),
        match_rates=tuple(match_rates.tolist()),
        steps=run.measured_steps,
        seed=seed,
        note=joined(unsettled or stability.note, _safeguard_note(policy, summary.safeguard_share), note),
        mean_waits=tuple((queues.clip(min=0) / rates).tolist()),
        share_matched=tuple(np.where(arrives, 1 - lost, 0).tolist()),
        share_lost=tuple(lost.tolist()),
        step_name=model.step_name,
        safeguard_share=summary.safeguard_share,
        queue_distributions=summary.lengths.distributions(),
        spread=estimated.spread,
    )


def estimate_over_log(model: AnyModel, policy: Policy, log: ArrivalLog, steps: int, seed: int) -> Estimate:
    """The mean of some replays. A log cannot show stability, and the interval covers the random patience alone."""
    count = int(np.clip(steps // len(log), _LEAST_REPLAYS, REPLICATIONS))
    replays = [replay(model, policy, log, seed + number) for number in range(count)]

    def mean(name: str) -> Array:
        return np.asarray(np.mean([getattr(each, name) for each in replays], axis=0))

    cost = log_cost(replays)
    duration = replays[0].duration
    doubts = [each.note.removeprefix(_safeguard_note(policy, each.safeguard_share)) for each in replays]
    safeguard_share = float(mean("safeguard_share"))
    about = f"over the log {log.name}, with {count} draws of the patience, so it is not a long-run cost"
    return Estimate(
        policy=policy.name,
        mean=cost.mean,
        half_width=cost.over_seeds or 0.0,
        stable=None,
        queue_means=tuple((mean("waits") * mean("arrivals") / duration).tolist()),
        match_rates=tuple((mean("matches") / duration).tolist()),
        steps=count * len(log),
        seed=seed,
        note=joined(about, _safeguard_note(policy, safeguard_share), *doubts),
        mean_waits=tuple(mean("waits").tolist()),
        share_matched=tuple(mean("share_matched").tolist()),
        share_lost=tuple(mean("share_lost").tolist()),
        step_name=model.step_name,
        safeguard_share=safeguard_share,
    )


def _safeguard_note(policy: Policy, share: float) -> str:
    return policy.safeguard_rule.note(share) if policy.safeguard_rule else ""
