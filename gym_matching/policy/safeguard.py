"""The safeguard: a stable baseline decides in an agent's place when the queues are far outside their usual range."""

import math
from dataclasses import dataclass, field
from functools import singledispatch

import numpy as np

from gym_matching.model import AnyModel, Market
from gym_matching.relaxations.workload import typical_queue
from gym_matching.support import Array
from gym_matching.support.results import Result
from gym_matching.support.text import joined, sentence

RELIANCE_SHARE = 1e-3
"""From this share of the steps on, an agent relies on its safeguard, and the cost is not its own. A good agent needs
the safeguard in fewer than one step in a million."""

RANGE_FACTOR = 16
"""A good policy's queues pass this many times their usual size in about e⁻¹⁶ of slots. It must be that rare, because
one needless cross-match by the baseline at such a workload costs as much as thousands of slots."""

ASSUMED_BARE_COUNTS = "it gets the bare counts, and is taken to have been trained on them"
"""A remark on a loaded agent of which nothing suggests otherwise."""

_ANOTHER_PROBLEM = "so it faced another problem than the model's"
_LEAST_MARGIN = 20  # Pairs beyond that size, for light traffic, in which the usual size is close to zero.


def overridden_by(wrapper: str) -> str:
    """The doubt about an agent whose actions did not all reach the queues."""
    return f"the wrapper {wrapper} changed some of its actions, {_ANOTHER_PROBLEM}"


def _rarely_reached_size(model: AnyModel) -> int:
    return math.ceil(RANGE_FACTOR * typical_queue(model)) + max(_LEAST_MARGIN, len(model.classes))


@singledispatch
def default_safeguard_limit(model: AnyModel) -> int:
    """The number of pairs above which a baseline decides, by default."""
    return _rarely_reached_size(model)


@default_safeguard_limit.register
def _default_limit_of_market(market: Market) -> int:
    """A market's items arrive singly, so its size is halved to count pairs. The margin stays whole."""
    return _rarely_reached_size(market) // 2 + _LEAST_MARGIN // 2


@dataclass(frozen=True)
class SafeguardRule:
    """The policy named `baseline` decides whenever more than `limit` pairs are present.

    `wrapper` names the user's wrapper that applies the rule, unless the rule is part of the agent.
    """

    baseline: str
    limit: int
    wrapper: str = field(default="", compare=False)

    @property
    def most_items(self) -> int:
        return 2 * self.limit

    def applies(self, states: Array) -> Array:
        """Whether the baseline decides in each of these states."""
        return np.asarray(states.sum(axis=-1) > self.most_items)

    def share(self, model: AnyModel, queues: Array, weights: Array) -> float:
        """The share of the decisions that it takes, if `weights` says how many events start from each of `queues`."""
        dynamics = model.dynamics
        decisions = weights * (dynamics.chances(queues) @ dynamics.decides)
        new_items = dynamics.apply(np.zeros_like(queues[:1]), np.array([0])).sum()
        above_limit = queues.sum(axis=1) + new_items > self.most_items
        return float(decisions @ above_limit / decisions.sum())

    def __str__(self) -> str:
        return f"as a safeguard, {self.baseline} would take over above {self.limit} waiting pairs"

    def note(self, share: float) -> str:
        """What a result should say, when the baseline decided this share of its steps."""
        if share < RELIANCE_SHARE:
            return _rare_use_remark(share)
        return joined(
            f"relies on its safeguard: {self.baseline} decided in {share:.1%} of steps, so the cost is not its own",
            overridden_by(self.wrapper) if self.wrapper else "",
        )


def _rare_use_remark(share: float) -> str:
    if share == 0:
        return "its safeguard never had to decide"
    percent = np.format_float_positional(100 * share, precision=1, fractional=False, trim="-")
    return f"its safeguard decided in {percent}% of steps"


class PolicyResult(Result):
    """The cost of one policy, which may have a safeguard."""

    safeguard_share: float = 0.0

    @property
    def leans_on_safeguard(self) -> bool:
        """Whether the policy relies on its safeguard, in 0.1% of the steps or more, so that the cost is not its own."""
        return self.safeguard_share >= RELIANCE_SHARE

    @property
    def faced_another_problem(self) -> bool:
        """Whether a wrapper changed the dynamics, so that the cost cannot be compared with other policies' costs."""
        return _ANOTHER_PROBLEM in self.note

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each doubt about the cost, as a sentence. A remark, as on a rarely used safeguard, is only in `note`."""
        remarks = sentence(_rare_use_remark(self.safeguard_share)), sentence(ASSUMED_BARE_COUNTS)
        return tuple(warning for warning in super().warnings if warning not in remarks)
