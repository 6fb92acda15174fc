"""The search for the optimum: policy iteration on a set of queues that grows until the cost no longer changes.

The first set holds the queues that a stable baseline visits. Each *round* adds the neighbours of the likely queues,
and solves the `TruncatedProblem` on the larger set, starting from the policy of the round before. An unlikely queue
counts as likely if enough is at stake there, so that neither a very large price nor the charge for leaving the set
distorts the result.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from gym_matching.errors import PolicyError, TooManyStatesError, UnstablePolicyError
from gym_matching.exact.discounted import DiscountedProblem
from gym_matching.exact.kinds import solver_choices
from gym_matching.exact.outcomes import list_options, states_after
from gym_matching.exact.stationary import Stationary, stationary_distribution
from gym_matching.exact.truncated import TruncatedProblem
from gym_matching.model import AnyModel
from gym_matching.policy import Policy, make_policy
from gym_matching.policy.compiled import compiled_rule
from gym_matching.relaxations.wanted_edges import without_unused_prices
from gym_matching.simulation.replications import empty_queues
from gym_matching.simulation.runners.index import StateIndex, grown
from gym_matching.support import Array
from gym_matching.support.text import figure

_SETTLED = 2e-6  # The search ends when the cost's relative change is below this.
_SETTLED_ROUNDS = 3  # That change is measured over this many rounds.
# Each step of policy iteration gains about the square of the one before, and the first round is never the last.
_FIRST_ROUND_TOLERANCE = 1e-3
_START_TOLERANCE = 1e-11  # The truncated mass of the baseline's distribution, which only suggests the first set.
# Under a stable policy, the mean queue's rise per round falls well below this share of itself in this many rounds.
_SLOWING = 0.8
_RISING_ROUNDS = 6

Report = Callable[[str], None]


def _starting_point(model: AnyModel, max_states: int) -> tuple[Policy, Stationary]:
    """The best baseline that is stable, and its stationary distribution."""
    choices = solver_choices(model)
    for policy in choices.starting_policies():
        with suppress(UnstablePolicyError, TooManyStatesError):
            return policy, stationary_distribution(model, policy, max_states, tolerance=_START_TOLERANCE)
    fallbacks = ["longest"] if model.graph.two_sided else ["longest", "bid-price"]
    for name in fallbacks:
        with suppress(UnstablePolicyError):
            policy = make_policy(name, model)
            return policy, stationary_distribution(model, policy, max_states, tolerance=_START_TOLERANCE)
    raise PolicyError(choices.no_start_message())


class OptimumSearch:
    """The state of the search between rounds. `gamma` is the discount for each decision, or None.

    Attributes:
        given_model: The model whose optimum is sought.
        model: The one that is solved. It has the same optimum, and no edge that a good policy never uses.
        max_states: The most queues that the set may hold.
        baseline: The stable policy that the search started from.
        baseline_distribution: Its stationary distribution.
        queues: The set of queues.
        probability_floors: How likely a queue must be for the set to grow around it. See `SolverChoices`.
        problem: The solved problem of the last round. The set may have grown since.
        converged: Whether that round's policy iteration ended before its limit.
    """

    problem: TruncatedProblem

    def __init__(self, model: AnyModel, gamma: float | None, max_states: int, report: Report, jobs: int) -> None:
        self.given_model = model
        self.model = without_unused_prices(model)
        self.gamma = gamma
        self.max_states = max_states
        self._report = report
        self._jobs = jobs
        self.probability_floors = solver_choices(model).probability_floors
        report("starting from the best baseline")
        self.baseline, self.baseline_distribution = _starting_point(self.model, max_states)
        self.queues = StateIndex(len(model.classes))
        self.queues.add(empty_queues(model, 1))
        self.converged = True
        self._costs: list[float] = []

    def _add_neighbours(self, weights: Array) -> None:
        """Add what any decision can leave near the queues of most weight, so that no decision there is forced."""
        sources = np.zeros(len(self.queues), dtype=bool)
        for floor in reversed(self.probability_floors):
            sources[: len(weights)] |= weights > floor
            following = states_after(self.model, self.queues.states[sources])
            distinct = StateIndex(following.shape[1])
            distinct.add(following)
            options = list_options(self.model, distinct.states, self.queues, grow_to=self.max_states)
            sources = np.bincount(options.queues, minlength=len(self.queues)) > 0

    def _larger_problem(self, weights: Array) -> TruncatedProblem:
        self._add_neighbours(weights)
        so_far = f", cost {figure(self._costs[-1], places=4)} so far" if self._costs else ""
        self._report(f"round {len(self._costs) + 1}: {len(self.queues):,} states{so_far}")
        if self.gamma is None:
            return TruncatedProblem(self.model, self.queues, self._jobs)
        return DiscountedProblem(self.model, self.queues, self.gamma, self._jobs)

    def _solve(self, problem: TruncatedProblem, guess: Array, tolerance: float) -> None:
        self.converged = problem.iterate(grown(guess, len(self.queues)), tolerance)
        self.problem = problem
        self._costs.append(problem.cost)

    def _baseline_actions(self, states: Array) -> Array:
        """The baseline's action in each state, and the empty matching where there is no decision."""
        classes = len(self.model.classes)
        rule = compiled_rule(self.baseline)
        assert rule is not None  # Every starting policy is compiled.
        actions = self.model.flat_actions.numbers_of_edges(rule.choose(states[:, :classes]))
        decides = states[:, classes:].all(axis=1)
        return np.where(decides, actions, 0)

    def _first_round(self) -> None:
        start = self.baseline_distribution
        probabilities = np.bincount(self.queues.add(start.queues), start.probabilities)
        problem = self._larger_problem(probabilities)
        states = states_after(self.model, start.queues)
        problem.start_from(states, self._baseline_actions(states))
        self._solve(problem, probabilities, _FIRST_ROUND_TOLERANCE)

    def next_round(self, weights: Array) -> None:
        """Grow the set around the queues of most weight, and solve again."""
        earlier = self.problem
        problem = self._larger_problem(weights)
        problem.start_from(earlier.states.states, earlier.actions, earlier)
        self._solve(problem, earlier.probabilities, tolerance=0)

    def _has_settled(self, before: Array, after: Array) -> bool:
        """Whether the cost has stopped changing, given the distributions before and after the last round."""
        # If a round leaves the distribution as it was, the next would add nothing that the chain visits.
        unchanged = abs(after - grown(before, len(after))).sum() < _SETTLED
        rounds = 2 if unchanged else _SETTLED_ROUNDS
        if len(self._costs) < rounds:
            return False
        return bool(np.ptp(self._costs[-rounds:]) <= _SETTLED * self.problem.scale)

    def _check_stability(self, mean_queues: list[float]) -> None:
        """Raise if the mean queue keeps growing with the set, as it can under a heavily discounted optimum."""
        rises = np.diff(mean_queues[-_RISING_ROUNDS - 2 :])
        if len(rises) > _RISING_ROUNDS and rises.min() > max(_SLOWING * rises[0], 1 / _RISING_ROUNDS):
            queue = self.queues.states[self.problem.probabilities.argmax()]
            raise UnstablePolicyError(
                f"The policy that is optimal for gamma={self.gamma} is unstable on {self.model.name}: its queues grew "
                f"with every set of states that was tried, to {self.model.state_text(queue)}. Raise gamma.",
                tuple(queue.tolist()),
            )

    def settle(self) -> None:
        """Run rounds until the cost settles."""
        self._first_round()
        never_abandons = ~self.model.dynamics.can_leave
        mean_queues: list[float] = []
        while True:
            before = self.problem.probabilities
            self.next_round(self.problem.weights())
            after = self.problem.probabilities
            if self._has_settled(before, after):
                return
            if self.gamma is not None:
                mean_queues.append(float(after @ self.queues.states @ never_abandons))
                self._check_stability(mean_queues)
