"""The average-cost control problem on a finite set of queues, solved by policy iteration.

A *queue* q is what a decision leaves. An event then gives a *state* q + A, in which the controller chooses a matching
u. With V the relative value of a queue and η the optimal cost, the optimality equation (33) reads

    V(q) + η − c·α = c·q + E min over u of V(q + A − u).

In a market the time between events depends on the queue, and a decision has a gain, which goes inside the minimum: the
reward of its match, less the loss of an item that it leaves and that cannot wait.

The *options* of a state are its feasible matchings that leave a queue in the set. From a state with no option, the
chain restarts from the empty queue and pays more than draining that state would cost. So leaving the set is never
attractive. Truncation can only force poor decisions, and `search.py` removes those by growing the set.

`TruncatedProblem.iterate` repeats three steps: `evaluate_policy` solves for V, `compute_greedy` improves the policy,
and `_improve_by_value_iteration` improves it further at little cost.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gym_matching.exact.direct_costs import direct_costs
from gym_matching.exact.kinds import solver_choices
from gym_matching.exact.outcomes import options_within, states_after
from gym_matching.model import AnyModel
from gym_matching.simulation.runners.index import StateIndex, grown
from gym_matching.support import Array
from gym_matching.support.jit import jit
from gym_matching.support.markov.chain import RecurrentChain, TransientStates, recurrent_classes, transition_matrix
from gym_matching.support.threads import in_threads, run_concurrently, shares

ITERATIONS = 60  # The limit on policy iteration, which seldom needs ten steps.
_BATCH = 2**14  # Queues whose events are listed at once, which bounds the memory.
_ANCHOR_STEPS = 50  # Steps of the chain that turn a poor guess at its distribution into one that shows a likely queue.
_GOOD_GUESS = 0.99  # A guess with this much of its mass in the recurrent class needs no such steps.
_LEAST_MASS = 1e-30  # Added to a guess, so that one with no mass in the recurrent class still spreads.
_SWEEPS = 12  # Value iteration steps between evaluations. They cost a fifth of one evaluation, and save about two.
# A smaller improvement than these is rounding error, and acting on it could make policy iteration cycle.
_VALUE_ROUNDING = 1e-9  # Relative to the value.
_COST_ROUNDING = 1e-7  # Relative to the least price, or to the cost of a step if that is less.
# A large price makes values large, and would hide real improvements. So the first of those two is limited:
_LARGEST_TIE = 1e3  # To this many times the second.
_LEAST_VALUE_ROUNDING = 1e-13  # But never below this share of the value.
_ROUGH_TIE = 1e-4  # The result is in doubt if that share of the mean value is above this share of the cost of a step.


@jit
def _improve(choices: Array, values: Array, starts: Array, options: Array, gains: Array, least_gain: float) -> int:
    """Change each state's choice to its option of least value. Returns how many changed."""
    changed = 0
    for state in range(len(choices)):
        before = choices[state]
        best = values[options[before]] - gains[before] if before >= 0 else np.inf
        for k in range(starts[state], starts[state + 1]):
            value = values[options[k]] - gains[k]
            tie = min(_VALUE_ROUNDING * abs(value), _LARGEST_TIE * least_gain)
            if value < best - max(tie, _LEAST_VALUE_ROUNDING * abs(value)) - least_gain:
                choices[state] = k
                best = value
        if choices[state] != before:
            changed += 1
    return changed


@jit
def _least_values(least: Array, values: Array, starts: Array, options: Array, gains: Array) -> None:
    """Write the minimum in the optimality equation, for each state. A state with no option keeps its entry."""
    for state in range(len(least)):
        if starts[state] < starts[state + 1]:
            best = np.inf
            for k in range(starts[state], starts[state + 1]):
                # Unsigned indices spare Numba's checks for negative ones.
                best = min(best, values[np.uint32(options[np.uint64(k)])] - gains[np.uint64(k)])
            least[state] = best


@jit
def _expect(values: Array, costs: Array, successors: Array, weights: Array, state_values: Array) -> None:
    """Write each queue's cost plus the weighted sum of `state_values` over the states that follow it."""
    for queue in range(len(values)):
        total = costs[queue]
        for event in range(successors.shape[1]):
            total += weights[queue, event] * state_values[np.uint32(successors[queue, event])]
        values[queue] = total


class EquationTerms(NamedTuple):
    """The terms of the optimality equation."""

    queue_costs: Array  # By queue: its cost until the next event.
    exit_costs: Array  # By state: the cost of leaving the set.
    event_weights: Array  # By queue and event: the probability, times any discount.
    offset_weights: Array  # By queue: the multiple of `offset` that one step takes off its cost.


class TruncatedProblem:
    """The control problem on the set `queues`, whose first member is the empty queue, with a current policy.

    Attributes:
        states: The states that one event can give, from any queue in the set.
        successors: The number of the state that each event gives, as (queues, events).
        probabilities: The stationary distribution of the last policy that was evaluated.
        values: The relative value of each queue under that policy.
        cost: The long-run cost of that policy.
        scale: The size of the terms in `cost`, against which a change is small or large.
        offset: What the optimality equation takes off the costs, so that its values are relative: η − c·α.
    """

    def __init__(self, model: AnyModel, queues: StateIndex, jobs: int = 1) -> None:
        dynamics = model.dynamics
        self._jobs = jobs
        self._chances = dynamics.chances(queues.states)
        self._durations = 1 / dynamics.pace(queues.states)
        self._queue_sizes = queues.states**2.0 @ model.costs

        self.states = StateIndex(states_after(model, queues.states[:1]).shape[1])
        numbers = []
        for first in range(0, len(queues), _BATCH):
            numbers.append(self.states.add(states_after(model, queues.states[first : first + _BATCH])))
        self.successors = np.concatenate(numbers).reshape(len(queues), -1)
        self._options, self._actions, self._starts = options_within(model, self.states.states, queues, jobs)

        self._costs = direct_costs(model)
        self._usual_stake = solver_choices(model).usual_stake()
        self._terms = self._equation_terms(model, queues.states)
        self._option_gains = self._gains_of_options(model)

        self._choices = np.full(len(self.states), -1)  # By state: a position in the list of options, or −1 to exit.
        self.probabilities = np.zeros(len(queues))
        self.values = np.zeros(len(queues))
        self.cost = np.inf
        self.scale = np.inf
        self.offset = np.inf

    def _equation_terms(self, model: AnyModel, queues: Array) -> EquationTerms:
        return EquationTerms(
            queue_costs=queues @ self._costs.waiting * self._durations,
            exit_costs=solver_choices(model).exit_costs(self.states.states[:, : len(model.classes)]),
            event_weights=self._chances,
            offset_weights=self._durations,
        )

    def _gains_of_options(self, model: AnyModel) -> Array:
        """A state holds one item at most that cannot wait. It is lost unless the option matches it."""
        gains = np.r_[self._costs.rewards, 0][model.flat_actions.edges].sum(axis=1).take(self._actions)
        losses = self._costs.immediate_losses
        if losses.any():
            at_risk = np.repeat(self.states.states[:, : len(losses)] @ losses, np.diff(self._starts))
            gains -= np.where((model.matchings @ losses > 0).take(self._actions), 0, at_risk)
        return np.asarray(gains)

    @property
    def _step_size(self) -> float:
        """The size of the cost of one step, under the last policy that was evaluated."""
        return self._costs.step_size(self.scale, self._durations[0])

    @property
    def is_rough(self) -> bool:
        """Whether the values are so large that their rounding errors may hide a better decision."""
        tie = _LEAST_VALUE_ROUNDING * self.probabilities @ abs(self.values)
        return bool(tie > _ROUGH_TIE * self._step_size > 0)

    def weights(self) -> Array:
        """How much each queue matters: its probability, raised in proportion where an unusual cost is at stake."""
        if self._step_size == 0:
            return self.probabilities
        exit_costs = np.where(self._choices < 0, self._terms.exit_costs, 0)
        stakes = np.empty(len(self.values))
        deviations = abs(self.values - self.probabilities @ self.values)
        _expect(stakes, deviations, self.successors, self._chances, exit_costs + deviations[self._queues_left()])
        return np.asarray(self.probabilities * np.maximum(stakes / (self._usual_stake * self._step_size), 1))

    @property
    def actions(self) -> Array:
        """The action in each state, or −1 where the chain leaves the set."""
        return np.where(self._choices < 0, -1, self._actions[self._choices])

    def _queues_left(self) -> Array:
        """The queue that the current policy leaves in each state."""
        return np.where(self._choices < 0, 0, self._options[self._choices])

    def _next_queues(self) -> Array:
        """The queue that follows each queue and event under the current policy."""
        return self._queues_left()[self.successors]

    def _unichain(self) -> tuple[csr_array, Array]:
        """The current policy's transition matrix and recurrent class. Any other such class is made to exit."""
        while True:
            matrix = transition_matrix(self._next_queues(), self._chances)
            classes = recurrent_classes(matrix)
            if len(classes) == 1:
                return matrix, classes[0]
            reached_from_empty = recurrent_classes(matrix, 0)[0]
            others = [members for members in classes if members[0] != reached_from_empty[0]]
            self._choices[np.isin(self._queues_left(), np.concatenate(others))] = -1

    def _record_distribution(self, matrix: csr_array, members: Array, costs: Array, guess: Array) -> RecurrentChain:
        """Set the stationary distribution and the cost of the chain whose recurrent class is `members`."""
        within = matrix[members][:, members]
        guess = guess[members] + _LEAST_MASS
        if guess.sum() <= _GOOD_GUESS:
            for _ in range(_ANCHOR_STEPS):
                guess = guess @ within
        chain = RecurrentChain(within, int(guess.argmax()))
        mean_duration = chain.stationary @ self._durations[members]
        self.offset = float(chain.stationary @ costs[members] / mean_duration)
        self.scale = float(chain.stationary @ abs(costs[members]) / mean_duration)
        self.cost = self._costs.fixed_rate + self.offset
        self.probabilities = np.zeros(len(costs))
        self.probabilities[members] = chain.stationary
        return chain

    def _evaluate_class(self, matrix: csr_array, members: Array, costs: Array, guess: Array) -> Array:
        """The relative values within the recurrent class."""
        chain = self._record_distribution(matrix, members, costs, guess)
        values = np.zeros(len(costs))
        values[members] = chain.relative_values((costs - self.offset * self._durations)[members])
        return values

    def _step_costs(self) -> Array:
        """The expected cost of one step from each queue, under the current policy."""
        terms = self._terms
        decision_costs = np.where(self._choices < 0, terms.exit_costs, -self._option_gains[self._choices])
        costs = np.empty(len(self.values))
        _expect(costs, terms.queue_costs, self.successors, terms.event_weights, decision_costs)
        return costs

    def evaluate_policy(self, guess: Array) -> Array:
        """The relative values of the current policy. `guess` is roughly its stationary distribution."""
        matrix, members = self._unichain()
        costs = self._step_costs()
        values, transient = run_concurrently(
            lambda: self._evaluate_class(matrix, members, costs, guess),
            lambda: TransientStates(matrix, members),
            self._jobs,
        )
        transient.fill_in(values, costs - self.offset * self._durations)
        return values

    def peak_masses(self, start: Array, steps: int) -> Array:
        """The largest mass that each queue has within `steps` steps of the current policy, from the masses `start`."""
        forward = transition_matrix(self._next_queues(), self._chances).T.tocsr()
        masses = grown(start, len(self.values))
        peaks = masses
        for _ in range(steps):
            masses = forward @ masses
            peaks = np.maximum(peaks, masses)
        return peaks

    def compute_greedy(self, values: Array) -> int:
        """Choose the option of least value in each state. Returns how many choices changed."""
        least_gain = _COST_ROUNDING * min(self._costs.least_price(self._durations[0]), self._step_size)

        def improve(part: slice) -> int:
            starts = self._starts[part.start :]
            return _improve(self._choices[part], values, starts, self._options, self._option_gains, least_gain)

        return sum(in_threads(improve, shares(len(self._choices), self._jobs), self._jobs))

    def _improve_by_value_iteration(self, values: Array, offset: float) -> None:
        """Run value iteration on `values` in place, and choose greedily. An improvement then spreads several steps."""
        terms = self._terms
        costs = terms.queue_costs - offset * terms.offset_weights
        least = terms.exit_costs + values[0]

        def minimise(part: slice) -> None:
            _least_values(least[part], values, self._starts[part.start :], self._options, self._option_gains)

        def average(part: slice) -> None:
            _expect(values[part], costs[part], self.successors[part], terms.event_weights[part], least)

        for _ in range(_SWEEPS):
            in_threads(minimise, shares(len(least), self._jobs), self._jobs)
            in_threads(average, shares(len(values), self._jobs), self._jobs)
        self.compute_greedy(values)

    def start_from(self, states: Array, actions: Array, earlier: "TruncatedProblem | None" = None) -> None:
        """Take these actions in these states, and elsewhere leave the smallest queue.

        If `earlier` is the solved problem on a smaller set, its values then improve that policy.
        """
        self.compute_greedy(self._queue_sizes)
        wanted = np.full(len(self.states), -1, np.int32)
        wanted[self.states.find(states)] = actions
        wanted_options = np.flatnonzero(self._actions == np.repeat(wanted, np.diff(self._starts)))
        their_states = np.searchsorted(self._starts, wanted_options, "right") - 1
        self._choices[their_states] = wanted_options
        if earlier is not None:
            new_values = np.full(len(self.values) - len(earlier.values), earlier.values.max())
            self._improve_by_value_iteration(np.r_[earlier.values, new_values], earlier.offset)

    def iterate(self, guess: Array, tolerance: float = 0.0) -> bool:
        """Run policy iteration, until nothing changes or a step gains less than the share `tolerance` of the cost.

        `guess` is roughly the current policy's stationary distribution. Returns False at the iteration limit.
        """
        cost_before = np.inf
        for _ in range(ITERATIONS):
            self.values = self.evaluate_policy(guess)
            if not self.scale and not self._option_gains.any():  # The queues stay empty, which nothing can beat.
                return True
            if abs(cost_before - self.cost) < tolerance * self.scale:
                return True
            if self.compute_greedy(self.values) == 0:
                return True
            self._improve_by_value_iteration(self.values.copy(), self.offset)
            guess = self.probabilities
            cost_before = self.cost
        return False
