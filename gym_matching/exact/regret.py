"""Where a policy loses.

Let h be the optimum's relative value of the queue that a decision leaves, less the gain of the decision's matches. With
π the stationary law of the states under a policy φ,

    η(φ) − η* = Σₓ π(x) [h(x − φ(x)) − min over u of h(x − u)],

and no term is negative. That holds on any set which contains the policy's queues. But a term is the true price of its
decision only if the set also holds the optimum's ways back from there, so the set grows until the terms settle.
"""

from typing import NamedTuple

import numpy as np

from gym_matching.errors import TooManyStatesError
from gym_matching.exact.outcomes import states_after
from gym_matching.exact.search import FLOORS, OptimumSearch
from gym_matching.exact.stationary import Stationary
from gym_matching.model import AnyModel
from gym_matching.policy.base import Policy, checked_match
from gym_matching.simulation.runners.index import StateIndex
from gym_matching.support import Array

_MOST_ROUNDS = 8
_SETTLED = 0.01  # The share of the regret that may still move between kinds of mistake in the last round.
_MOST_SOURCES = 40_000  # The set grows around no more of the policy's queues than this, the likeliest.
_WAY_BACK = 200  # Steps. The optimum has by then cleared whatever it would not hold.
_BATCH = 2**16


class Decisions(NamedTuple):
    """The states in which a policy decides, each once."""

    states: Array
    rates: Array  # How often each occurs, per slot or unit of time.
    matchings: Array
    gains: Array  # What the policy's matches take off the cost.


class Losses(NamedTuple):
    costs: Array  # Each state's part of the regret.
    best: Array  # The optimum's matching there.
    settled: bool


def decisions_of(model: AnyModel, policy: Policy, law: Stationary) -> Decisions:
    dynamics = model.dynamics
    index = StateIndex(len(model.classes))
    rates = (law.probabilities * dynamics.pace(law.queues))[:, None] * dynamics.chances(law.queues)
    decides = np.tile(dynamics.decides, len(law.queues))
    numbers = index.add(dynamics.after(law.queues)[decides])
    states = index.states.astype(np.int64)
    parts = [checked_match(policy, model, states[k : k + _BATCH]) for k in range(0, len(states), _BATCH)]
    matchings, edges = (np.concatenate(each) for each in zip(*parts, strict=True))
    gains = np.r_[dynamics.gains, 0][edges].sum(axis=1)
    return Decisions(states, np.bincount(numbers, rates.ravel()[decides]), matchings, gains)


def _priced(search: OptimumSearch, made: Decisions) -> tuple[Array, Array]:
    """A decision that leaves the set has no price. Together those are rarer than the tolerance of `exact_cost`."""
    model = search.model
    problem = search.problem
    width = states_after(model, made.states[:1]).shape[1]
    marked = np.pad(made.states, ((0, 0), (0, width - len(model.classes))), constant_values=1)
    actions = problem.actions[problem.states.find(marked)]
    best = np.where(actions[:, None] < 0, made.matchings, model.matchings[actions])
    best_gains = np.r_[model.dynamics.gains, 0][model.flat_actions.edges[actions]].sum(axis=1)
    own, optimal = (
        search.queues.find((made.states - each) * model.dynamics.lasting) for each in (made.matchings, best)
    )
    differs = (own >= 0) & (best != made.matchings).any(axis=1)
    excess = (problem.values[own] - made.gains) - (problem.values[optimal] - best_gains)
    return made.rates * np.where(differs, excess.clip(min=0), 0), best


def _moved(made: Decisions, earlier: tuple[Array, Array], later: tuple[Array, Array]) -> float:
    """How much of the regret two pricings put down to other differences from the optimum's matching."""
    (earlier_costs, earlier_best) = earlier
    (later_costs, later_best) = later
    index = StateIndex(made.states.shape[1])
    kinds = index.add(np.vstack([made.matchings - earlier_best, made.matchings - later_best]))
    return float(abs(np.bincount(kinds, np.r_[earlier_costs, -later_costs])).sum())


def losses(search: OptimumSearch, law: Stationary, made: Decisions) -> Losses:
    """`search` has settled, and goes on from there."""
    start: Array = np.bincount(search.queues.add(law.queues), law.probabilities, len(search.queues))
    rarest = np.sort(law.probabilities)[-_MOST_SOURCES:][0] if len(law.queues) > _MOST_SOURCES else 0.0
    start = start * min(1.0, FLOORS[search.model.kind][0] / (rarest or 1e-300))
    search.next_round(start)
    costs, best = _priced(search, made)
    for _ in range(_MOST_ROUNDS):
        try:
            search.next_round(search.problem.reach(start, _WAY_BACK))
        except TooManyStatesError:
            break
        earlier = costs, best
        costs, best = _priced(search, made)
        if _moved(made, earlier, (costs, best)) <= _SETTLED * costs.sum() + 1e-7 * search.problem.scale:
            return Losses(costs, best, search.converged)
    return Losses(costs, best, False)
