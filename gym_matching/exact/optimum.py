"""`solve`: the optimal average cost of a small model, and a policy that attains it."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import cast

import numpy as np

from gym_matching.errors import PolicyError, TooManyStatesError, UnstablePolicyError
from gym_matching.exact.outcomes import outcomes, states_after
from gym_matching.exact.stationary import Stationary, require_stable_policies, stationary_law
from gym_matching.exact.truncated import TruncatedProblem
from gym_matching.files.lookup import ModelLike, as_model
from gym_matching.model import AnyModel, Market
from gym_matching.model.actions.numbering import balanced_vectors, flat_limit, most_actions
from gym_matching.policy import Policy, make_policy
from gym_matching.policy.compiled import Rule, compiled_rule
from gym_matching.simulation.chains import Plan, empty_queues, run_chains
from gym_matching.simulation.parts import players_of
from gym_matching.simulation.runners.direct import Direct
from gym_matching.simulation.runners.index import StateIndex, grown
from gym_matching.support import Array, warn, whole_number
from gym_matching.support.text import figure, joined, wrapped
from gym_matching.support.threads import job_count, serial_algebra
from gym_matching.workload.process import memory_slots, typical_queue
from gym_matching.workload.relaxation import relax

MAX_STATES = 500_000
_FLOORS = {"model": (1e-9, 1e-6, 1e-3), "market": (1e-12, 1e-6, 1e-3)}
"""A queue likelier than the k-th of these has all that k decisions can lead to in the set. A market's tails fall so
steeply that 10⁻⁹ would bring the edge of the set near enough to sway its decisions."""
_SETTLED = 2e-6
_SETTLED_ROUNDS = 3
_FIRST_ROUND_GAIN = 1e-3  # A step gains about the square of the one before, and the first round is never the last.
_TRIAL_SLOTS, _TRIAL_CHAINS = 10_000, 4

Report = Callable[[str], None]


@dataclass(frozen=True)
class Solution:
    """The optimum of (33).

    Attributes:
        cost: The exact cost of `policy` on the untruncated dynamics.
        truncated_mass: What that evaluation cut, as in `exact_cost`.
        states: The number of queue states that the search used.
        note: Why `cost` may be above the optimum.
    """

    cost: float
    policy: Policy
    truncated_mass: float
    states: int
    note: str = ""

    def __str__(self) -> str:
        size = f"{self.states:,} states, truncated mass {self.truncated_mass:.1e}"
        return wrapped(joined(f"optimum {figure(self.cost, places=4)} ({size})", self.note))


class OptimalPolicy(Policy):
    """Leaves the queue of least relative value. In states that the search did not settle, a baseline decides."""

    name, vouched = "optimal", True

    def __init__(self, model: AnyModel, states: Array, matchings: Array, fallback: Policy) -> None:
        super().__init__(model)
        self._index, self._matchings, self._fallback = StateIndex(len(model.classes)), matchings, fallback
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
    forecast = balanced_vectors(model.graph, 3) * math.ceil(1 + 20 * typical_queue(model))
    if isinstance(model, Market):  # Each queue that can wait ranges over several standard deviations.
        forecast = int(min(1e18, np.prod(1 + np.sqrt(model.unmatched_queues))))
    if forecast > max_states:
        raise _refusal(model, f"it would need about {forecast:.1e} states, and the limit is {max_states:,}")
    if most_actions(model.graph) > flat_limit(model.graph):
        raise _refusal(model, f"it has up to {most_actions(model.graph):,} matchings")


def _starting_point(model: AnyModel, max_states: int) -> tuple[Policy, Stationary]:
    """The better of h-MWT and MaxWeight in a short trial, or a market's `lp`. Longest is stable, should those fail."""
    plan = Plan([int(min(_TRIAL_SLOTS + 2 * memory_slots(model), 10 * _TRIAL_SLOTS))])

    def trial(policy: Policy) -> float:
        starts = empty_queues(model, _TRIAL_CHAINS)
        run = run_chains(Direct(model, players_of(model, policy, starts, 0), starts), model, plan)
        return math.inf if run.ran_away else float(run.costs.mean())

    if isinstance(model, Market):
        rivals = [make_policy("lp", model)]
    else:
        rivals = sorted(
            [make_policy("h-mwt", model, kappa=10 / model.costs.min()), make_policy("maxweight", model)], key=trial
        )
    refusal: Exception = PolicyError(
        f"No baseline is stable on {model.name} with max_matches={model.max_matches}. Raise it."
    )
    for policy in [*rivals, make_policy("longest", model)]:
        with suppress(UnstablePolicyError):
            return policy, stationary_law(model, policy, max_states, tolerance=1e-11)
    raise refusal


def _add_neighbours(model: AnyModel, queues: StateIndex, probabilities: Array, max_states: int) -> None:
    """Add what any decision can leave near the likely queues, so that no decision there is forced."""
    sources = np.zeros(len(queues), dtype=bool)
    for floor in reversed(_FLOORS[model.kind]):
        sources[: len(probabilities)] |= probabilities > floor
        states = StateIndex((following := states_after(model, queues.states[sources])).shape[1])
        states.add(following)
        reached = outcomes(model, states.states, queues, grow_to=max_states)[0]
        sources = np.bincount(reached, minlength=len(queues)) > 0


def _search(model: AnyModel, max_states: int, report: Report, jobs: int) -> Solution:
    report("starting from the best baseline")
    baseline, law = _starting_point(model, max_states)
    queues = StateIndex(len(model.classes))
    queues.add(np.zeros((1, len(model.classes))))
    numbers = queues.add(law.queues)
    probabilities: Array = np.bincount(numbers, law.probabilities)
    size, states = len(model.classes), states_after(model, law.queues)
    edges = cast(Rule, compiled_rule(baseline)).choose(states[:, :size])
    choices = model.flat_actions.numbers_of_edges(edges) * states[:, size:].all(axis=1)
    costs: list[float] = []
    earlier = None
    while True:
        _add_neighbours(model, queues, probabilities, max_states)
        so_far = f", cost {figure(costs[-1], places=4)} so far" if costs else ""
        report(f"round {len(costs) + 1}: {len(queues):,} states{so_far}")
        problem = TruncatedProblem(model, queues, jobs)
        problem.start_from(states, choices, earlier)
        guess, enough = grown(probabilities, len(queues)), 0 if costs else _FIRST_ROUND_GAIN
        converged, earlier = problem.iterate(guess, enough), problem
        states, choices, probabilities = problem.states.states, problem.actions, problem.probabilities
        costs.append(problem.cost)
        # If a round leaves the law as it was, the next would add nothing that the chain visits.
        rounds = 2 if abs(probabilities - guess).sum() < _SETTLED else _SETTLED_ROUNDS
        if len(costs) >= rounds and np.ptp(costs[-rounds:]) <= _SETTLED * problem.scale:
            break
    # Near the edge of the set, decisions dodge the truncation. Keep those made at likely queues alone.
    trusted = np.unique(problem.arrivals[probabilities > _FLOORS[model.kind][0] * 1e-3])
    trusted = trusted[(choices[trusted] >= 0) & states[trusted, size:].all(axis=1)]
    policy = OptimalPolicy(model, states[trusted, :size], model.matchings.astype(np.int8)[choices[trusted]], baseline)
    report("computing the policy's exact cost")
    law = stationary_law(model, policy, max_states, known=queues.states[probabilities > 0])
    note = "" if converged else "policy iteration stopped at its iteration limit, so the optimum may be lower"
    if note:
        warn(f"On {model.name}, {note}.")
    return Solution(law.cost(model), policy, law.truncated_mass, len(queues), note)


def solve(
    model: ModelLike, *, max_states: int = MAX_STATES, progress: Report | None = None, jobs: int | None = None
) -> Solution:
    """Find the optimal long-run average cost, by policy iteration on a set of queues that grows until the cost settles.

    Args:
        max_states: The most queue states to use.
        progress: Called with a line of text as each stage begins, as in `progress=print`.
        jobs: The most cores to use, by default all. The result does not depend on it.

    Raises:
        TooManyStatesError: The model is too large. `gm.bound` still applies.
        UnstablePolicyError: `max_matches` is 1, and no policy is stable.
    """
    model, max_states = as_model(model), whole_number(max_states, "max_states", 1)
    require_stable_policies(model)
    _check_size(model, max_states)
    try:
        with serial_algebra():
            return _search(model, max_states, progress or (lambda text: None), job_count(jobs))
    except TooManyStatesError:
        raise _refusal(model, f"it needs more states than the limit of {max_states:,}") from None
