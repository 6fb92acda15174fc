"""A quick look at whether a policy's queues grow, and at what it does meanwhile.

Waiting for slow growth to show takes hundreds of thousands of steps. Here the queues of some chains are doubled, for as
long as they do not fall back. Queues that fall at no size, and clearly rise far beyond the usual, grow without bound.

Most of the spread among the chains is the luck of their arrivals, whose means are known. A regression takes it out, and
so shows a rise of one item in a thousand steps.
"""

from typing import NamedTuple

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.policy.base import Policy, checked_match
from gym_matching.relaxations.workload import drain_rate
from gym_matching.simulation.replications import runaway_level
from gym_matching.support import Array

_CHAINS = 64
_WINDOW = 250
_SETTLING = 50  # Steps after a doubling, in which the short queues fall back to their own size.
# The most at each size, and at the one that decides.
_WINDOWS = 3
_LAST_WINDOWS = 20
# In standard errors over the chains.
_SURE_RISE = 4
_SURE_FALL = 3
_MOST_REGRESSORS = 12
_WIDE = 0.5  # The share of a stretch's states that are distinct, when there are too many for an exact law.


class Stretch(NamedTuple):
    """What the chains did, as (steps, chains, classes)."""

    states: Array
    matchings: Array

    @property
    def ends(self) -> Array:
        return np.asarray(self.states[-1] - self.matchings[-1])


class Growth(NamedTuple):
    opening: Array  # The mean state in each of the first steps, before any doubling.
    latest: Stretch
    rises: bool  # Clearly, far beyond the usual size or near the policy's safeguard. False proves nothing.
    lingers: bool  # Whether from there they clearly drain more slowly than under a sound policy, if at all.

    @property
    def is_wide(self) -> bool:
        states = self.latest.states.reshape(-1, self.latest.states.shape[-1])
        return len(np.unique(states, axis=0)) > _WIDE * len(states)


def _play(model: AnyModel, policy: Policy, queues: Array, steps: int, rng: np.random.Generator) -> Stretch:
    states = []
    matchings = []
    for _ in range(steps):
        states.append(model.dynamics.sample(queues, rng))
        matchings.append(checked_match(policy, model, states[-1])[0])
        queues = states[-1] - matchings[-1]
    return Stretch(np.array(states), np.array(matchings))


class _Drift(NamedTuple):
    """The mean change in a step of the items that cannot leave."""

    mean: float
    error: float

    @property
    def rises(self) -> bool:
        return self.mean > _SURE_RISE * self.error

    @property
    def falls(self) -> bool:
        return self.mean < -_SURE_FALL * self.error


def _drift(model: AnyModel, start: Array, stretches: list[Stretch]) -> _Drift:
    law = model.dynamics
    states, matchings = (np.concatenate(part) for part in zip(*stretches, strict=True))
    queues = states - matchings
    earlier = np.concatenate([start[None], queues[:-1]]) * law.lasting
    counted = np.flatnonzero(~law.can_leave | (law.lasting == 0))  # For the others, departures hide the arrivals.
    counted = counted[np.argsort(-model.rates[counted], kind="stable")[:_MOST_REGRESSORS]]
    per_step = model.rates if model.kind == "model" else model.rates / model.rates.sum()
    luck = (states - earlier).sum(axis=0) - len(states) * per_step
    design = np.column_stack([np.ones(_CHAINS), luck[:, counted]])
    change = (queues[-1] - start) @ ~law.can_leave
    solver = np.linalg.pinv(design, rcond=1e-9)
    residuals = change - design @ (solver @ change)
    error = np.linalg.norm(solver[0]) * np.sqrt(residuals @ residuals / (_CHAINS - design.shape[1]))
    return _Drift(float(solver[0] @ change) / len(states), float(error + 1e-6) / len(states))


def _trend(
    model: AnyModel, policy: Policy, queues: Array, windows: int, rng: np.random.Generator
) -> tuple[_Drift, list[Stretch]]:
    """The drift from these queues, once its sign is clear or time is up."""
    stretches = []
    ends = queues
    for _ in range(windows):
        stretches.append(_play(model, policy, ends, _WINDOW, rng))
        ends = stretches[-1].ends
        drift = _drift(model, queues, stretches)
        if drift.rises or drift.falls:
            break
    return drift, stretches


def growth_from(model: AnyModel, policy: Policy, queue: Array) -> Growth:
    rng = np.random.default_rng(0)
    stays = ~model.dynamics.can_leave
    far = policy.safeguard_rule.most_items / 3 if policy.safeguard_rule else runaway_level(model)
    drift, stretches = _trend(model, policy, np.tile(queue, (_CHAINS, 1)), _WINDOWS, rng)
    opening = np.concatenate([each.states.mean(axis=1) for each in stretches])
    latest = stretches[-1]
    size = 0.0
    while not drift.falls:
        earlier = size
        size = (latest.ends @ stays).mean()
        if size >= far or size <= earlier:
            break
        larger = latest.ends * (1 + stays)
        if policy.safeguard_rule:  # A chain that was thrown beyond the limit would only fall back.
            larger = np.where(policy.safeguard_rule.applies(larger)[:, None], latest.ends, larger)
        settled = _play(model, policy, larger, _SETTLING, rng).ends
        drift, stretches = _trend(model, policy, settled, _WINDOWS, rng)
        latest = latest if drift.falls else stretches[-1]
    if size < far:
        return Growth(opening, latest, rises=False, lingers=False)
    if not drift.rises:
        drift, _ = _trend(model, policy, latest.ends, _LAST_WINDOWS, rng)
    sound = -2 * drain_rate(model)  # Of items, which come in pairs.
    return Growth(opening, latest, drift.rises, not drift.falls and drift.mean > sound + _SURE_FALL * drift.error)
