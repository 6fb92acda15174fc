"""`solve`: the optimal average cost of a small model, and a policy that attains it."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from gym_matching._support import Array, whole_number
from gym_matching.errors import PolicyError, TooManyStatesError, UnstablePolicyError
from gym_matching.exact.stationary import Stationary, exact_cost, stationary_law
from gym_matching.exact.truncated import TruncatedProblem, batches, outcomes
from gym_matching.files.lookup import ModelLike, as_model
from gym_matching.model import Model
from gym_matching.model.actions.numbering import balanced_vectors, flat_limit, most_actions
from gym_matching.policy import Policy, make_policy
from gym_matching.simulation.runners.index import StateIndex, grown
from gym_matching.workload.process import typical_queue
from gym_matching.workload.relaxation import relax

MAX_STATES = 500_000
_FLOORS = 1e-9, 1e-6, 1e-3
"""A queue likelier than the k-th of these has all that k decisions can lead to in the set."""
_SETTLED = 2e-6
_SETTLED_ROUNDS = 3


@dataclass(frozen=True)
class Solution:
    """The optimum of (33).

    Attributes:
        cost: The exact cost of `policy` on the untruncated dynamics.
        truncated_mass: What that evaluation cut, as in `exact_cost`.
        states: The number of queue states that the search used.
    """

    cost: float
    policy: Policy
    truncated_mass: float
    states: int

    def __str__(self) -> str:
        return f"optimum {self.cost:.4f} ({self.states:,} states, truncated mass {self.truncated_mass:.1e})"


class OptimalPolicy(Policy):
    """Leaves the queue of least relative value. In states that the search did not settle, a baseline decides."""

    name = "optimal"

    def __init__(self, model: Model, states: Array, matchings: Array, fallback: Policy) -> None:
        super().__init__(model)
        self._index, self._matchings, self._fallback = StateIndex(len(model.classes)), matchings, fallback
        self._index.add(states)

    def decide(self, states: Array) -> Array:
        numbers = self._index.find(states)
        matchings = self._matchings[numbers].astype(np.int64)
        if (numbers < 0).any():
            matchings[numbers < 0] = self._fallback.decide(states[numbers < 0])
        return matchings


def _refusal(model: Model, reason: str) -> TooManyStatesError:
    return TooManyStatesError(
        f"{model.name} is too large to solve: {reason}. Compare with gm.relax(model).lower_bound, "
        f"{relax(model).lower_bound:.3f}, instead."
    )


def _check_size(model: Model, max_states: int) -> None:
    """Forecast the set: every queue of up to three pairs, at each likely level of the workload."""
    forecast = balanced_vectors(model, 3) * math.ceil(1 + 20 * typical_queue(model))
    if forecast > max_states:
        raise _refusal(model, f"it would need about {forecast:.1e} states, and the limit is {max_states:,}")
    if most_actions(model) > flat_limit(model):
        raise _refusal(model, f"it has up to {most_actions(model):,} matchings")


def _starting_point(model: Model, max_states: int) -> tuple[Policy, Stationary]:
    """The cheaper of h-MWT and MaxWeight. Match the Longest is stable under NCond, should both fail."""
    starts: list[tuple[Policy, Stationary]] = []
    for name in ("h-mwt", "maxweight", "longest"):
        if name != "longest" or not starts:
            with suppress(UnstablePolicyError):
                policy = make_policy(name, model)
                starts.append((policy, stationary_law(model, policy, max_states, tolerance=1e-11)))
    if not starts:
        raise PolicyError(f"No baseline is stable on {model.name} with max_matches={model.max_matches}. Raise it.")
    return min(starts, key=lambda start: start[1].cost(model))


def _add_neighbours(model: Model, queues: StateIndex, probabilities: Array, max_states: int) -> None:
    """Add what any decision can leave near the likely queues, so that no decision there is forced."""
    sources = np.empty(0, dtype=np.int64)
    for floor in reversed(_FLOORS):
        sources = np.union1d(sources, np.flatnonzero(probabilities > floor))
        reached = []
        for rows in batches(model, len(sources) * len(model._arrivals)):
            pairs = len(model._arrivals)
            chosen = sources[rows.start // pairs : rows.stop // pairs]
            reached.append(np.unique(queues.add(outcomes(model, model._arrivals.after(queues.states[chosen]))[0])))
            if len(queues) > max_states:
                raise TooManyStatesError
        sources = np.concatenate([sources[:0], *reached])


def _search(model: Model, max_states: int) -> Solution:
    baseline, law = _starting_point(model, max_states)
    queues = StateIndex(len(model.classes))
    queues.add(np.zeros((1, len(model.classes))))
    numbers = queues.add(law.queues)
    probabilities: Array = np.bincount(numbers, law.probabilities)
    states = model._arrivals.after(law.queues)
    choices = queues.find(states - baseline.decide(states))
    costs: list[float] = []
    while True:
        _add_neighbours(model, queues, probabilities, max_states)
        problem = TruncatedProblem(model, queues)
        problem.iterate(states, choices, grown(probabilities, len(queues)))
        states, choices, probabilities = problem.states.states, problem.choices, problem.probabilities
        costs.append(problem.queue_cost)
        if len(costs) >= _SETTLED_ROUNDS and np.ptp(costs[-_SETTLED_ROUNDS:]) <= _SETTLED * costs[-1]:
            break
    # Near the edge of the set, decisions dodge the truncation. Keep those made at likely queues alone.
    trusted = np.unique(problem.arrivals[probabilities > _FLOORS[0] * 1e-3])
    trusted = trusted[choices[trusted] >= 0]
    matchings = (states[trusted] - queues.states[choices[trusted]]).astype(np.int8)
    policy = OptimalPolicy(model, states[trusted], matchings, baseline)
    exact = exact_cost(model, policy, max_states=max_states)
    return Solution(exact.cost, policy, exact.truncated_mass, len(queues))


def solve(model: ModelLike, *, max_states: int = MAX_STATES) -> Solution:
    """Find the optimal long-run average cost, by policy iteration on a set of queues that grows until the cost settles.

    Args:
        max_states: The most queue states to use.

    Raises:
        TooManyStatesError: The model is too large. `relax(model).lower_bound` still applies.
    """
    model, max_states = as_model(model), whole_number(max_states, "max_states", 1)
    _check_size(model, max_states)
    try:
        return _search(model, max_states)
    except TooManyStatesError:
        raise _refusal(model, f"it needs more states than the limit of {max_states:,}") from None
