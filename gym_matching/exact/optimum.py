"""`solve`: the optimal average cost of a small model, and a policy that attains it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real

import numpy as np

from gym_matching.arguments import whole_number
from gym_matching.errors import TooManyStatesError
from gym_matching.exact.search import FLOORS, Report, OptimumSearch
from gym_matching.exact.stationary import require_stable_policies, stationary_distribution
from gym_matching.lookup import ModelLike, as_steady, require_markov
from gym_matching.model import AnyModel, Market
from gym_matching.model.actions.numbering import balanced_vectors, flat_limit, most_actions
from gym_matching.policy import Policy
from gym_matching.relaxations.relaxation import relax
from gym_matching.relaxations.workload import typical_queue
from gym_matching.simulation.runners.index import StateIndex
from gym_matching.support import Array, warn
from gym_matching.support.text import figure, joined, wrapped
from gym_matching.support.threads import job_count, serial_algebra

MAX_STATES = 500_000
_LONGEST_HORIZON = 1e8  # Steps. With a discount nearer to 1, rounding would swamp the differences between values.


@dataclass(frozen=True)
class Solution:
    """The optimum of (33) or, with `gamma`, the policy that is optimal for that discount.

    Attributes:
        cost: The exact long-run cost of `policy` on the untruncated dynamics.
        truncated_mass: What that evaluation cut, as in `exact_cost`.
        states: The number of queue states that the search used.
        note: Why `cost` may be above the optimum.
    """

    cost: float
    policy: Policy
    truncated_mass: float
    states: int
    note: str = ""
    gamma: float | None = None

    def __str__(self) -> str:
        size = f"{self.states:,} states, truncated mass {self.truncated_mass:.1e}"
        what = "optimum" if self.gamma is None else f"the optimum for γ = {self.gamma:g} has the long-run cost"
        return wrapped(joined(f"{what} {figure(self.cost, places=4)} ({size})", self.note))


class OptimalPolicy(Policy):
    """Leaves the queue of least relative value. In states that the search did not settle, a baseline decides."""

    name = "optimal"
    verified_deterministic = True

    def __init__(self, model: AnyModel, states: Array, matchings: Array, fallback: Policy) -> None:
        super().__init__(model)
        self._index = StateIndex(len(model.classes))
        self._matchings = matchings
        self._fallback = fallback
        self._index.add(states)

    def decide(self, states: Array) -> Array:
        numbers = self._index.find(states := self.checked_states(states))
        matchings = self._matchings[numbers].astype(np.int64)
        if (numbers < 0).any():
            matchings[numbers < 0] = self._fallback.decide(states[numbers < 0])
        return matchings


def _refusal(model: AnyModel, reason: str) -> TooManyStatesError:
    plain = (
        "" if isinstance(model, Market) else f", which is at least the lower_bound {figure(relax(model).lower_bound)}"
    )
    return TooManyStatesError(f"{model.name} is too large to solve: {reason}. Compare with gm.bound(model){plain}.")


def _check_size(model: AnyModel, max_states: int) -> None:
    """Forecast the set: every queue of up to three pairs, at each likely level of the workload."""
    if isinstance(model, Market):  # Each queue that can wait ranges over several standard deviations.
        forecast = int(min(1e18, np.prod(1 + np.sqrt(model.unmatched_queues))))
    else:
        forecast = balanced_vectors(model.graph, 3) * math.ceil(1 + 20 * typical_queue(model))
    if forecast > max_states:
        raise _refusal(model, f"it would need about {forecast:.1e} states, and the limit is {max_states:,}")
    if most_actions(model.graph) > flat_limit(model.graph):
        raise _refusal(model, f"it has up to {most_actions(model.graph):,} matchings")


@contextmanager
def within_limits(model: AnyModel, max_states: int) -> Iterator[None]:
    """Refuse a model that is too large: at once if that can be foreseen, and else when the work inside finds it so."""
    _check_size(model, max_states)
    try:
        yield
    except TooManyStatesError:
        raise _refusal(model, f"it needs more states than the limit of {max_states:,}") from None


def checked_gamma(gamma: object) -> float | None:
    """None for no discount."""
    if gamma is None:
        return None
    if isinstance(gamma, bool) or not isinstance(gamma, Real) or not 0 <= float(gamma) <= 1:
        raise ValueError(f"gamma must be a number from 0 to 1, such as 0.99, not {gamma!r}.")
    if 1 - 1 / _LONGEST_HORIZON < float(gamma) < 1:
        raise ValueError(f"gamma={gamma!r} is too near 1 to tell from it. Give 1, for no discount.")
    return None if gamma == 1 else float(gamma)


def settled_search(model: AnyModel, gamma: float | None, max_states: int, report: Report, jobs: int) -> OptimumSearch:
    search = OptimumSearch(model, gamma, max_states, report, jobs)
    search.settle()
    return search


def _policy_found(search: OptimumSearch) -> OptimalPolicy:
    """Near the edge of the set, decisions dodge the truncation. This keeps those made at likely queues alone."""
    model = search.model
    problem = search.problem
    size = len(search.model.classes)
    states = problem.states.states
    actions = problem.actions
    trusted = np.unique(problem.arrivals[problem.probabilities > FLOORS[model.kind][0] * 1e-3])
    trusted = trusted[(actions[trusted] >= 0) & states[trusted, size:].all(axis=1)]
    matchings = model.matchings.astype(np.int8)[actions[trusted]]
    return OptimalPolicy(model, states[trusted, :size], matchings, search.baseline)


def solve(
    model: ModelLike,
    *,
    gamma: float | None = None,
    max_states: int = MAX_STATES,
    progress: Report | None = None,
    jobs: int | None = None,
) -> Solution:
    """Find the optimal long-run average cost, by policy iteration on a set of queues that grows until the cost settles.

    Args:
        gamma: A discount for each slot, or each arrival of a market. The policy is then the one that is optimal for
            the environment's discounted reward, which is where a perfect learner would end.
        max_states: The most queue states to use.
        progress: Called with a line of text as each stage begins, as in `progress=print`.
        jobs: The most cores to use, by default all. The result does not depend on it.

    Raises:
        TooManyStatesError: The model is too large. `gm.bound` still applies.
        UnstablePolicyError: No policy is stable, as with `max_matches` of 1, or the one for `gamma` is not.
    """
    model = as_steady(model, "solve")
    gamma = checked_gamma(gamma)
    require_markov(model, "solve")
    max_states = whole_number(max_states, "max_states", 1)
    report = progress or (lambda text: None)
    require_stable_policies(model)
    with within_limits(model, max_states), serial_algebra():
        search = settled_search(model, gamma, max_states, report, job_count(jobs))
        policy = _policy_found(search)
        report("computing the policy's exact cost")
        law = stationary_distribution(
            model, policy, max_states, known=search.queues.states[search.problem.probabilities > 0]
        )
    note = "" if search.converged else "policy iteration stopped at its iteration limit, so the optimum may be lower"
    if note:
        warn(f"On {model.name}, {note}.")
    return Solution(law.cost(model), policy, law.truncated_mass, len(search.queues), note, gamma)
