"""Policy iteration on a set of queues that grows, until the edge of the set no longer sways the decisions."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gym_matching.errors import ModelError, PolicyError, TooManyStatesError, UnstablePolicyError
from gym_matching.exact.discounted import DiscountedProblem
from gym_matching.exact.outcomes import outcomes, states_after
from gym_matching.exact.stationary import Stationary, stationary_distribution
from gym_matching.exact.truncated import TruncatedProblem
from gym_matching.model import AnyModel, Market
from gym_matching.model.stability.any_edges import margin_of
from gym_matching.policy import Policy, make_policy
from gym_matching.policy.compiled import compiled_rule
from gym_matching.relaxations.fluid import fluid_optimum
from gym_matching.relaxations.workload import memory_steps
from gym_matching.simulation.replications import Plan, empty_queues, run_replications
from gym_matching.simulation.runners.index import StateIndex, grown
from gym_matching.simulation.runners.players import players_of
from gym_matching.simulation.runners.uncached import UncachedRunner
from gym_matching.support import Array
from gym_matching.support.text import figure

FLOORS = {"model": (1e-9, 1e-6, 1e-3), "market": (1e-12, 1e-6, 1e-3)}
"""A queue likelier than the k-th of these has all that k decisions can lead to in the set. A market's tails fall so
steeply that 10⁻⁹ would bring the edge of the set near enough to sway its decisions."""
_SETTLED = 2e-6
_SETTLED_ROUNDS = 3
_FIRST_ROUND_GAIN = 1e-3  # A step gains about the square of the one before, and the first round is never the last.
_START_TOLERANCE = 1e-11
_TRIAL_SLOTS = 10_000
_TRIAL_CHAINS = 4
# A stable policy's gains in a round fall well below this share within so many.
_RISING_ROUNDS = 6
_SLOWING = 0.8

Report = Callable[[str], None]


def _fluid_edges_suffice(market: Market) -> bool:
    """The fluid flow may serve a class that never leaves exactly as fast as it comes, or barely faster."""
    used = tuple(edge for edge, flow in zip(market.edges, fluid_optimum(market).flows, strict=True) if flow)
    try:
        return (
            bool(used)
            and margin_of(replace(market.graph, edges=used), market.rates, market.patience) >= market.margin / 2
        )
    except ModelError:
        return False


def _starting_point(model: AnyModel, max_states: int) -> tuple[Policy, Stationary]:
    """The better of h-MWT and MaxWeight in a short trial, or a market's `lp`. Longest is stable, should those fail."""
    plan = Plan([int(min(_TRIAL_SLOTS + 2 * memory_steps(model), 10 * _TRIAL_SLOTS))])

    def trial(policy: Policy) -> float:
        starts = empty_queues(model, _TRIAL_CHAINS)
        run = run_replications(UncachedRunner(model, players_of(model, policy, starts, 0), starts), model, plan)
        return math.inf if run.ran_away else float(run.costs.mean())

    if isinstance(model, Market):
        rivals = [make_policy("lp", model)] if _fluid_edges_suffice(model) else []
    else:
        rivals = sorted(
            [make_policy("h-mwt", model, kappa=10 / model.costs.min()), make_policy("maxweight", model)], key=trial
        )
    for policy in rivals:
        with suppress(UnstablePolicyError, TooManyStatesError):
            return policy, stationary_distribution(model, policy, max_states, tolerance=_START_TOLERANCE)
    for name in ("longest",) if model.graph.two_sided else ("longest", "bid-price"):
        with suppress(UnstablePolicyError):
            policy = make_policy(name, model)
            return policy, stationary_distribution(model, policy, max_states, tolerance=_START_TOLERANCE)
    if isinstance(model, Market):
        raise PolicyError(
            f"No baseline that solve can start from is stable on {model.name}. Try virtual-queue, with evaluate."
        )
    raise PolicyError(f"No baseline is stable on {model.name} with max_matches={model.max_matches}. Raise it.")


class OptimumSearch:
    """`gamma` is the discount for each decision, or None.

    Attributes:
        baseline: The stable policy that it started from.
        queues: The set.
        problem: The last round's, solved. The set may have grown since.
        converged: Whether that round's policy iteration ended by itself.
    """

    problem: TruncatedProblem

    def __init__(self, model: AnyModel, gamma: float | None, max_states: int, report: Report, jobs: int) -> None:
        self.model = model
        self._gamma = gamma
        self._max_states = max_states
        self._report = report
        self._jobs = jobs
        report("starting from the best baseline")
        self.baseline, self._start = _starting_point(model, max_states)
        self.queues = StateIndex(len(model.classes))
        self.queues.add(empty_queues(model, 1))
        self.converged = True
        self._costs: list[float] = []

    def _add_neighbours(self, weights: Array) -> None:
        """Add what any decision can leave near the queues of most weight, so that no decision there is forced."""
        sources = np.zeros(len(self.queues), dtype=bool)
        for floor in reversed(FLOORS[self.model.kind]):
            sources[: len(weights)] |= weights > floor
            following = states_after(self.model, self.queues.states[sources])
            states = StateIndex(following.shape[1])
            states.add(following)
            reached, _, _ = outcomes(self.model, states.states, self.queues, grow_to=self._max_states)
            sources = np.bincount(reached, minlength=len(self.queues)) > 0

    def _new_problem(self, weights: Array) -> TruncatedProblem:
        self._add_neighbours(weights)
        so_far = f", cost {figure(self._costs[-1], places=4)} so far" if self._costs else ""
        self._report(f"round {len(self._costs) + 1}: {len(self.queues):,} states{so_far}")
        if self._gamma is None:
            return TruncatedProblem(self.model, self.queues, self._jobs)
        return DiscountedProblem(self.model, self.queues, self._gamma, self._jobs)

    def _solve(self, problem: TruncatedProblem, guess: Array, enough: float) -> None:
        self.converged = problem.iterate(grown(guess, len(self.queues)), enough)
        self.problem = problem
        self._costs.append(problem.cost)

    def _first_round(self) -> None:
        model = self.model
        size = len(self.model.classes)
        probabilities = np.bincount(self.queues.add(self._start.queues), self._start.probabilities)
        states = states_after(model, self._start.queues)
        rule = compiled_rule(self.baseline)
        assert rule is not None
        decides = states[:, size:].all(axis=1)
        problem = self._new_problem(probabilities)
        problem.start_from(states, model.flat_actions.numbers_of_edges(rule.choose(states[:, :size])) * decides)
        self._solve(problem, probabilities, _FIRST_ROUND_GAIN)

    def next_round(self, weights: Array) -> None:
        """Grow the set around the queues of most weight, and solve again."""
        earlier = self.problem
        problem = self._new_problem(weights)
        problem.start_from(earlier.states.states, earlier.actions, earlier)
        self._solve(problem, earlier.probabilities, 0)

    def _check_stability(self, sizes: list[float]) -> None:
        """A short-sighted policy may let queues grow. Its mean queue then keeps pace with the set."""
        rises = np.diff(sizes[-_RISING_ROUNDS - 2 :])
        if len(rises) > _RISING_ROUNDS and rises.min() > max(_SLOWING * rises[0], 1 / _RISING_ROUNDS):
            queue = self.queues.states[self.problem.probabilities.argmax()]
            raise UnstablePolicyError(
                f"The policy that is optimal for gamma={self._gamma} is unstable on {self.model.name}: its queues grew "
                f"with every set that was tried, to {self.model.state_text(queue)}. Raise gamma.",
                tuple(queue.tolist()),
            )

    def settle(self) -> None:
        self._first_round()
        sizes: list[float] = []
        while True:
            before = self.problem.probabilities
            self.next_round(before)
            after = self.problem.probabilities
            # If a round leaves the law as it was, the next would add nothing that the chain visits.
            rounds = 2 if abs(after - grown(before, len(after))).sum() < _SETTLED else _SETTLED_ROUNDS
            if len(self._costs) >= rounds and np.ptp(self._costs[-rounds:]) <= _SETTLED * self.problem.scale:
                return
            if self._gamma is not None:
                sizes.append(float(after @ self.queues.states @ ~self.model.dynamics.can_leave))
                self._check_stability(sizes)
