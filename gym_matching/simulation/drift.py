"""A quick look at whether a policy's queues grow, and at what it does meanwhile.

Waiting for slow growth to show takes hundreds of thousands of steps. Here the queues of some replications are doubled,
for as long as they do not fall back. Queues that fall at no size, and clearly rise at very long queues, are unbounded.

Most of the spread among the replications comes from their arrivals, whose means are known. A regression on the arrivals
takes it out, and so shows a rise of one item in a thousand steps.
"""

from typing import NamedTuple

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.policy.base import Policy, checked_match
from gym_matching.relaxations.workload import drain_rate
from gym_matching.simulation.backends import backend_of
from gym_matching.simulation.replications import runaway_level
from gym_matching.support import Array

_REPLICATIONS = 64
_WINDOW = 250  # Steps between two looks at the drift.
_SETTLING = 50  # Steps after a doubling, in which the short queues fall back to their own size.
_WINDOWS = 3  # The most at each size.
_LAST_WINDOWS = 20  # The most at the size that decides.
_SURE_RISE = 4  # In standard errors over the replications.
_SURE_FALL = 3  # The same.
_MOST_REGRESSORS = 12  # The commonest classes. More would leave too few degrees of freedom.
_RANK_TOLERANCE = 1e-9  # Each side's arrivals may have a fixed total, which makes the regressors dependent.
_LEAST_ERROR = 1e-6  # So that rounding in an exact fit is not taken for a drift.
_SAFEGUARD_CLEARANCE = 3  # Doubling stops at the safeguard's limit over this, to stay where the policy itself decides.
_FAR_BEYOND = 32  # Times very long queues. A policy that keeps a huge reserve drains them there.
_WIDE = 0.5  # When a larger share of the states seen are distinct, they are too many for an exact distribution.


class Trajectories(NamedTuple):
    """What the replications did, as (steps, replications, classes)."""

    states: Array
    matchings: Array

    @property
    def ends(self) -> Array:
        """The queues that the last step left."""
        return np.asarray(self.states[-1] - self.matchings[-1])


class Growth(NamedTuple):
    """How a policy behaves at long queues."""

    opening: Array  # The mean state in each of the first steps, before any doubling.
    latest: Trajectories  # The last window before any in which the queues fell.
    rises: bool  # Whether they clearly rise at very long queues, or near the safeguard's limit. False proves nothing.
    drains_slowly: bool  # Whether from there they clearly drain more slowly than under a good policy, if at all.

    @property
    def visits_many_states(self) -> bool:
        """Whether the policy visits too many states for its stationary distribution to be computed."""
        states = self.latest.states.reshape(-1, self.latest.states.shape[-1])
        return len(np.unique(states, axis=0)) > _WIDE * len(states)


def _play(model: AnyModel, policy: Policy, queues: Array, steps: int, rng: np.random.Generator) -> Trajectories:
    states = []
    matchings = []
    for _ in range(steps):
        state = model.dynamics.sample(queues, rng)
        matching, _ = checked_match(policy, model, state)
        states.append(state)
        matchings.append(matching)
        queues = state - matching
    return Trajectories(np.array(states), np.array(matchings))


class _Drift(NamedTuple):
    """The mean change in one step of the total of the items that never abandon, and its standard error."""

    mean: float
    error: float

    @property
    def rises(self) -> bool:
        return self.mean > _SURE_RISE * self.error

    @property
    def falls(self) -> bool:
        return self.mean < -_SURE_FALL * self.error


def _drift(model: AnyModel, start: Array, stretches: list[Trajectories]) -> _Drift:
    dynamics = model.dynamics
    states = np.concatenate([stretch.states for stretch in stretches])
    matchings = np.concatenate([stretch.matchings for stretch in stretches])
    queues = states - matchings
    earlier = np.concatenate([start[None], queues[:-1]]) * dynamics.lasting
    # The arrivals of the other classes cannot be read from the states, because abandonments hide them.
    counted = np.flatnonzero(~dynamics.can_leave | (dynamics.lasting == 0))
    counted = counted[np.argsort(-model.rates[counted], kind="stable")[:_MOST_REGRESSORS]]
    per_step = backend_of(model).arrivals_per_step
    excess_arrivals = (states - earlier).sum(axis=0) - len(states) * per_step
    design = np.column_stack([np.ones(_REPLICATIONS), excess_arrivals[:, counted]])
    change = (queues[-1] - start) @ ~dynamics.can_leave
    solver = np.linalg.pinv(design, rcond=_RANK_TOLERANCE)
    intercept = solver[0]
    residuals = change - design @ (solver @ change)
    error = np.linalg.norm(intercept) * np.sqrt(residuals @ residuals / (_REPLICATIONS - design.shape[1]))
    return _Drift(float(intercept @ change) / len(states), float(error + _LEAST_ERROR) / len(states))


def _trend(
    model: AnyModel, policy: Policy, queues: Array, windows: int, rng: np.random.Generator
) -> tuple[_Drift, list[Trajectories]]:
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
    """Start from `queue`, and double the queues until they fall, stop growing or are very long."""
    rng = np.random.default_rng(0)
    stays = ~model.dynamics.can_leave
    long_queue = (
        policy.safeguard_rule.most_items / _SAFEGUARD_CLEARANCE if policy.safeguard_rule else runaway_level(model)
    )
    drift, stretches = _trend(model, policy, np.tile(queue, (_REPLICATIONS, 1)), _WINDOWS, rng)
    opening = np.concatenate([each.states.mean(axis=1) for each in stretches])
    latest = stretches[-1]
    size = 0.0
    while not drift.falls:
        earlier = size
        size = (latest.ends @ stays).mean()
        if size >= long_queue or size <= earlier:
            break
        larger = np.where(stays, 2 * latest.ends, latest.ends)
        if policy.safeguard_rule:  # A replication that was thrown beyond the limit would only fall back.
            larger = np.where(policy.safeguard_rule.applies(larger)[:, None], latest.ends, larger)
        settled = _play(model, policy, larger, _SETTLING, rng).ends
        drift, stretches = _trend(model, policy, settled, _WINDOWS, rng)
        if not drift.falls:
            latest = stretches[-1]
    if size < long_queue:
        return Growth(opening, latest, rises=False, drains_slowly=False)
    if not drift.rises:
        drift, _ = _trend(model, policy, latest.ends, _LAST_WINDOWS, rng)
    good_drift = -2 * drain_rate(model)  # Of items, which come in pairs.
    drains_slowly = not drift.falls and drift.mean > good_drift + _SURE_FALL * drift.error
    return Growth(opening, latest, drift.rises, drains_slowly)


def grows_without_bound(model: AnyModel, policy: Policy, queue: Array) -> bool:
    """Whether the queues rise from `queue` to very long ones, and do not fall from far longer ones either."""
    growth = growth_from(model, policy, queue)
    if not growth.rises:
        return False
    rng = np.random.default_rng(1)
    ends = growth.latest.ends
    far_beyond = np.where(model.dynamics.can_leave, ends, _FAR_BEYOND * ends)
    drift, _ = _trend(model, policy, _play(model, policy, far_beyond, _SETTLING, rng).ends, _WINDOWS, rng)
    return not drift.falls
