"""A quick look at whether a policy's queues grow, and at what it does meanwhile.

Waiting for slow growth to show takes hundreds of thousands of steps. Here, once some chains have clearly risen, their
queues are doubled. Queues that rise again at every size, up to far beyond the usual, grow without bound.
"""

from typing import NamedTuple

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.policy.base import Policy, checked_match
from gym_matching.simulation.chains import runaway_level
from gym_matching.support import Array

_CHAINS, _WINDOW = 32, 250
_MOST_WINDOWS = 8  # At one size. They show a rise of one item in 60 steps.
_SURE_RISE, _FALL = 4, -2  # In standard errors over the chains.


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


def _play(model: AnyModel, policy: Policy, queues: Array, rng: np.random.Generator) -> Stretch:
    states, matchings = [], []
    for _ in range(_WINDOW):
        states.append(model.dynamics.sample(queues, rng))
        matchings.append(checked_match(policy, model, states[-1])[0])
        queues = states[-1] - matchings[-1]
    return Stretch(np.array(states), np.array(matchings))


def _rises(model: AnyModel, policy: Policy, queues: Array, rng: np.random.Generator) -> tuple[bool, list[Stretch]]:
    """Whether the items that cannot leave clearly grow in number from these queues."""
    stays, stretches, ends = ~model.dynamics.can_leave, [], queues
    for window in range(_MOST_WINDOWS):
        stretches.append(_play(model, policy, ends, rng))
        ends = stretches[-1].ends
        change = (ends - queues) @ stays
        rise = change.mean() / (change.std(ddof=1) / np.sqrt(_CHAINS) + 1e-9)
        if rise > _SURE_RISE or (window and rise < _FALL):
            break
    return bool(rise > _SURE_RISE), stretches


def growth_from(model: AnyModel, policy: Policy, queue: Array) -> tuple[bool, Growth]:
    """Whether the queues grow from here, without bound or towards the policy's safeguard. False proves nothing."""
    rng, stays = np.random.default_rng(0), ~model.dynamics.can_leave
    far = policy.hand_over.most_items / 2 if policy.hand_over else runaway_level(model)
    rising, stretches = _rises(model, policy, np.tile(queue, (_CHAINS, 1)), rng)
    opening = np.concatenate([each.states.mean(axis=1) for each in stretches])
    latest = stretches[-1]
    while rising and (latest.ends @ stays).mean() < far:
        rising, stretches = _rises(model, policy, latest.ends * (1 + stays), rng)
        latest = stretches[-1] if rising else latest
    return rising, Growth(opening, latest)
