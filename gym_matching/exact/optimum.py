"""`solve`: the optimal average cost of a small model, and a policy that attains it.

It refuses a model that is too large, runs the search of `search.py`, keeps the decisions that truncation did not
affect, and computes the exact cost of the resulting policy.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real

import numpy as np

from gym_matching.arguments import whole_number
from gym_matching.errors import TooManyStatesError
from gym_matching.exact.kinds import solver_choices
from gym_matching.exact.search import OptimumSearch, Report
from gym_matching.exact.stationary import require_stable_policies, stationary_distribution
from gym_matching.lookup import ModelLike, as_model_without_log, require_markov
from gym_matching.model import AnyModel
from gym_matching.model.actions.numbering import flat_limit, most_actions
from gym_matching.policy import Policy
from gym_matching.simulation.runners.index import StateIndex
from gym_matching.support import Array, warn
from gym_matching.support.results import Result
from gym_matching.support.text import figure, joined, wrapped
from gym_matching.support.threads import job_count, single_threaded_blas

MAX_STATES = 500_000
_LONGEST_HORIZON = 1e8  # Steps. With a discount nearer to 1, rounding would swamp the differences between values.
# Two costs that should be equal are compared with these shares of the size of their terms.
_ROUNDING = 1e-9
_DISAGREEMENT = 1e-4
_KEPT_SHARE = 1e-3  # Decisions are kept at queues likelier than this share of the search's lowest probability floor.


@dataclass(frozen=True)
class Solution(Result):
    """The result of `solve`: an optimal policy and its long-run cost.

    Attributes:
        cost: The exact long-run average cost of `policy`, computed as by `exact_cost`. It is not discounted, even
            with `gamma`.
        policy: The optimal policy. In very unlikely states, a stable baseline decides for it.
        truncated_mass: The probability per step of leaving the set of states on which `cost` was computed.
        states: The number of queue states that the search used.
        note: Why `cost` may be above the optimum. It is usually empty.
        gamma: The discount for which `policy` is optimal, or None if it minimises the long-run average cost.

    Example:
        >>> import gym_matching as gm
        >>> solution = gm.solve("N", jobs=1)
        >>> solution.policy.name
        'optimal'
        >>> solution.truncated_mass < 1e-9
        True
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
    """A table of the optimal matching in each of `states`. In any other state, `fallback` decides."""

    name = "optimal"
    verified_deterministic = True

    def __init__(self, model: AnyModel, states: Array, matchings: Array, fallback: Policy) -> None:
        super().__init__(model)
        self._index = StateIndex(len(model.classes))
        self._index.add(states)
        self._matchings = matchings
        self._fallback = fallback

    def decide(self, states: Array) -> Array:
        states = self.checked_states(states)
        numbers = self._index.find(states)
        matchings = self._matchings[numbers].astype(np.int64)
        unknown = numbers < 0
        if unknown.any():
            matchings[unknown] = self._fallback.decide(states[unknown])
        return matchings


def _too_large(model: AnyModel, reason: str) -> TooManyStatesError:
    alternative = solver_choices(model).alternative()
    return TooManyStatesError(f"{model.name} is too large to solve: {reason}. Compare with {alternative}.")


@contextmanager
def within_limits(model: AnyModel, max_states: int) -> Iterator[None]:
    """Refuse a model that is too large: at once if that can be forecast, or else when the work inside finds it so."""
    forecast = solver_choices(model).forecast_states()
    if forecast > max_states:
        raise _too_large(model, f"it would need about {forecast:.1e} states, and the limit is {max_states:,}")
    if most_actions(model.graph) > flat_limit(model.graph):
        raise _too_large(model, f"it has up to {most_actions(model.graph):,} matchings")
    try:
        yield
    except TooManyStatesError:
        raise _too_large(model, f"it needs more states than the limit of {max_states:,}") from None


def checked_gamma(gamma: object) -> float | None:
    """A user's discount as a float, or None for no discount."""
    if gamma is None:
        return None
    if isinstance(gamma, bool) or not isinstance(gamma, Real) or not 0 <= float(gamma) <= 1:
        raise ValueError(f"gamma must be a number from 0 to 1, such as 0.99, not {gamma!r}.")
    if 1 - 1 / _LONGEST_HORIZON < float(gamma) < 1:
        raise ValueError(f"gamma={gamma!r} is too near 1 to be solved accurately. Give 1, for no discount.")
    return None if gamma == 1 else float(gamma)


def settled_search(model: AnyModel, gamma: float | None, max_states: int, report: Report, jobs: int) -> OptimumSearch:
    """A search that has run until its cost settled."""
    search = OptimumSearch(model, gamma, max_states, report, jobs)
    search.settle()
    return search


def _policy_found(search: OptimumSearch) -> OptimalPolicy:
    """The search's decisions after likely queues. Those near the boundary of the set are distorted by truncation."""
    model = search.model
    problem = search.problem
    classes = len(model.classes)
    states = problem.states.states
    actions = problem.actions
    likely = problem.weights() > min(search.probability_floors) * _KEPT_SHARE
    kept = np.unique(problem.successors[likely])
    has_decision = states[kept, classes:].all(axis=1)
    kept = kept[(actions[kept] >= 0) & has_decision]
    matchings = model.matchings.astype(np.int8)[actions[kept]]
    return OptimalPolicy(search.given_model, states[kept, :classes], matchings, search.baseline)


def _baseline_as_optimum(search: OptimumSearch) -> OptimalPolicy:
    """The policy that leaves every decision to the search's baseline."""
    nothing = np.zeros((1, len(search.model.classes)), np.int64)
    return OptimalPolicy(search.given_model, nothing, nothing, search.baseline)


def solution_of(search: OptimumSearch) -> Solution:
    """The policy that a settled search found, with its exact cost and every doubt that it is optimal."""
    model = search.given_model
    problem = search.problem
    policy = _policy_found(search)
    visited = search.queues.states[: len(problem.probabilities)][problem.probabilities > 0]
    distribution = stationary_distribution(model, policy, search.max_states, known=visited)
    is_rough = problem.is_rough
    if search.gamma is None:
        start = search.baseline_distribution
        if distribution.cost(model) > start.cost(search.model) + _ROUNDING * start.scale(search.model):
            policy = _baseline_as_optimum(search)
            distribution = stationary_distribution(model, policy, search.max_states)
        is_rough |= distribution.cost(model) > problem.cost + _DISAGREEMENT * distribution.scale(model)
    note = joined(
        "" if search.converged else "policy iteration stopped at its iteration limit, so the optimum may be lower",
        "the prices or rates lie too far apart for the solver, so the optimum may be lower" if is_rough else "",
        distribution.doubt,
    )
    cost = distribution.cost(model)
    return Solution(cost, policy, distribution.truncated_mass, len(search.queues), note, search.gamma)


def solve(
    model: ModelLike,
    *,
    gamma: float | None = None,
    max_states: int = MAX_STATES,
    progress: Report | None = None,
    jobs: int | None = None,
) -> Solution:
    """Find the optimal long-run average cost of a small model, and a policy that attains it.

    The method is policy iteration, on a set of queue states that grows until the cost no longer changes. If policy
    iteration stops at its limit of 60 steps, or rounding errors may have hidden a better policy, `solve` warns, and
    says so in the result's `note`. Without `gamma`, the cost is never above that of the baseline that it starts from.

    Args:
        model: A `Model` or a `Market`, a scenario's name or environment id, a model file's path, or an environment.
        gamma: A discount for each slot, or for each arrival of a market. The policy is then the one that is optimal
            for the environment's discounted reward, which is what a perfect learner would find. The result's `cost`
            is still that policy's long-run average cost. None and 1 both mean no discount.
        max_states: The most queue states to use. A model that is forecast to need more is refused at once.
        progress: Called with a line of text as each stage begins, as in `progress=print`.
        jobs: The most cores to use, by default all. The result does not depend on it.

    Returns:
        The optimal policy, with its exact cost.

    Raises:
        TooManyStatesError: The model is too large. `bound` still gives a lower bound on its optimal cost.
        UnstablePolicyError: No policy is stable, as is usual with `max_matches=1`, or the policy that is optimal for
            `gamma` lets its queues grow.
        PolicyError: None of the baselines that the search can start from is stable.
        ModelError: The model is a market with a period, or with patience that is not exponential.
        ValueError: `gamma`, `max_states` or `jobs` is out of range.

    Example:
        >>> import gym_matching as gm
        >>> solution = gm.solve("N", jobs=1)
        >>> round(solution.cost, 2)
        17.7
    """
    model = as_model_without_log(model, "solve")
    gamma = checked_gamma(gamma)
    require_markov(model, "solve")
    max_states = whole_number(max_states, "max_states", 1)
    report = progress or (lambda text: None)
    require_stable_policies(model)
    with within_limits(model, max_states), single_threaded_blas():
        search = settled_search(model, gamma, max_states, report, job_count(jobs))
        report("computing the policy's exact cost")
        solution = solution_of(search)
    if solution.note:
        warn(f"On {model.name}, {solution.note}.")
    return solution
