"""The regret of a policy, split among the states in which it decides.

Let h be the optimum's relative value of the queue that a decision leaves, plus the cost of the decision itself. With
π the stationary distribution of the states under a policy φ,

    η(φ) − η* = Σₓ π(x) [h(x − φ(x)) − min over u of h(x − u)],

and no term is negative. That holds on any set which contains the policy's queues. But a term is the true cost of its
decision only if the set also holds the optimum's paths back from there, so the set grows until the terms settle.
"""

from typing import NamedTuple

import numpy as np

from gym_matching.errors import TooManyStatesError
from gym_matching.exact.direct_costs import direct_costs
from gym_matching.exact.outcomes import states_after
from gym_matching.exact.search import OptimumSearch
from gym_matching.exact.stationary import Stationary
from gym_matching.model import AnyModel
from gym_matching.policy.base import Policy, checked_match
from gym_matching.simulation.runners.index import StateIndex
from gym_matching.support import Array

_MOST_ROUNDS = 8  # After this many, the split is reported as not settled.
_SETTLED = 0.01  # The share of the regret that may still move between kinds of mistake in the last round.
_ROUNDING = 1e-7  # Relative to the cost, a smaller movement is rounding error.
_MOST_SOURCES = 40_000  # The set grows around no more of the policy's queues than this, the likeliest.
_RETURN_STEPS = 200  # Within this many steps the optimum has cleared any items that it would not hold.
_BATCH = 2**16  # The states that the policy is asked about at once.


class Decisions(NamedTuple):
    """The states in which a policy decides, each once."""

    states: Array
    rates: Array  # How often each occurs, per slot or unit of time.
    matchings: Array
    costs: Array  # What each decision itself costs: any loss that it causes at once, less its rewards.


class Losses(NamedTuple):
    """The regret of each of a policy's `Decisions`."""

    costs: Array  # Each state's term of the regret.
    best: Array  # The optimum's matching there.
    settled: bool = False  # Whether a larger set left these about the same.


def decisions_of(model: AnyModel, policy: Policy, distribution: Stationary) -> Decisions:
    """The decisions of a policy that has this stationary distribution."""
    dynamics = model.dynamics
    queues = distribution.queues
    event_rates = (distribution.probabilities * dynamics.pace(queues))[:, None] * dynamics.chances(queues)
    decides = np.tile(dynamics.decides, len(queues))
    index = StateIndex(len(model.classes))
    numbers = index.add(dynamics.after(queues)[decides])
    states = index.states.astype(np.int64)

    matchings = []
    edges = []
    for first in range(0, len(states), _BATCH):
        batch_matchings, batch_edges = checked_match(policy, model, states[first : first + _BATCH])
        matchings.append(batch_matchings)
        edges.append(batch_edges)
    all_matchings = np.concatenate(matchings)
    return Decisions(
        states=states,
        rates=np.bincount(numbers, event_rates.ravel()[decides]),
        matchings=all_matchings,
        costs=direct_costs(model).of_decisions(states - all_matchings, np.concatenate(edges)),
    )


def _losses_on_current_set(search: OptimumSearch, made: Decisions) -> Losses:
    """A decision that leaves the set counts as no loss. Together those are rarer than the tolerance of `exact_cost`."""
    model = search.model
    problem = search.problem
    # The solver's states may have a last column, which is 1 where there is a decision.
    extra_columns = states_after(model, made.states[:1]).shape[1] - len(model.classes)
    solver_states = np.pad(made.states, ((0, 0), (0, extra_columns)), constant_values=1)
    actions = problem.actions[problem.states.find(solver_states)]
    best = np.where(actions[:, None] < 0, made.matchings, model.matchings[actions])
    best_costs = direct_costs(model).of_decisions(made.states - best, model.flat_actions.edges[actions])

    own_queues = search.queues.find(model.dynamics.remove(made.states, made.matchings))
    best_queues = search.queues.find(model.dynamics.remove(made.states, best))
    differs = (own_queues >= 0) & (best != made.matchings).any(axis=1)
    excess = (problem.values[own_queues] + made.costs) - (problem.values[best_queues] + best_costs)
    return Losses(made.rates * np.where(differs, excess.clip(min=0), 0), best)


def _regret_moved(made: Decisions, earlier: Losses, later: Losses) -> float:
    """How much regret moved between kinds of mistake. A kind is a difference from the optimum's matching."""
    index = StateIndex(made.states.shape[1])
    kinds = index.add(np.vstack([made.matchings - earlier.best, made.matchings - later.best]))
    return float(abs(np.bincount(kinds, np.r_[earlier.costs, -later.costs])).sum())


def _add_policy_queues(search: OptimumSearch, distribution: Stationary) -> Array:
    """Add the policy's queues to the set. Returns weights that make it grow around `_MOST_SOURCES` of them at most."""
    numbers = search.queues.add(distribution.queues)
    weights = np.bincount(numbers, distribution.probabilities, len(search.queues))
    if len(distribution.queues) <= _MOST_SOURCES:
        return weights
    rarest = np.sort(distribution.probabilities)[-_MOST_SOURCES]
    floor = min(search.probability_floors)
    if rarest <= floor:
        return weights
    return np.asarray(weights * (floor / rarest))


def losses(search: OptimumSearch, distribution: Stationary, made: Decisions) -> Losses:
    """The regret of each decision. `search` has found the optimum, and its set grows further here."""
    start = _add_policy_queues(search, distribution)
    search.next_round(start)
    latest = _losses_on_current_set(search, made)
    for _ in range(_MOST_ROUNDS):
        try:
            search.next_round(search.problem.peak_masses(start, _RETURN_STEPS))
        except TooManyStatesError:
            break
        earlier = latest
        latest = _losses_on_current_set(search, made)
        if _regret_moved(made, earlier, latest) <= _SETTLED * latest.costs.sum() + _ROUNDING * search.problem.scale:
            return latest._replace(settled=search.converged)
    return latest
