"""The control problem on a finite set of queues, solved by policy iteration.

With V the relative value of the queue Q that a decision leaves, the optimality equation (33) reads

    V(q) + η − c·α = c·q + E min over u of V(q + A − u).

A market's events take a time of their own, and its matches have gains, which go inside the minimum.

A decision must leave a queue in the set. Where none can, the chain restarts from empty and pays more
than draining that state would cost. So the edge of the set is never attractive: truncation can only
force poor decisions, which `search.py` finds and frees by growing the set.
"""

from typing import Any, NamedTuple

import numpy as np

from gym_matching.exact.outcomes import options_within, states_after
from gym_matching.model import AnyModel
from gym_matching.relaxations.workload import bottleneck, memory_steps, typical_queue
from gym_matching.simulation.runners.index import StateIndex, grown
from gym_matching.support import Array
from gym_matching.support.jit import jit
from gym_matching.support.markov.chain import (
    RecurrentChain,
    TransientStates,
    recurrent_classes,
    transition_matrix,
)
from gym_matching.support.threads import alongside, in_threads, shares

ITERATIONS = 60  # Policy iteration seldom needs ten.
_BATCH = 2**14
_ANCHOR_STEPS = 50
_MOSTLY = 0.99  # A guess with this much of its mass in the recurrent class shows where to anchor, as it is.
_SWEEPS = 12  # Of value iteration between two evaluations. Together they cost a fifth of one, and save about two.
# A gain below these, relative to the value and to the least cost, is rounding. Acting on it could cycle.
_OF_VALUE = 1e-9
_OF_COST = 1e-7


@jit
def _improve(choices: Array, values: Array, starts: Array, options: Array, gains: Array, least_gain: float) -> int:
    """Move each choice to the option of least value. Returns how many moved."""
    moved = 0
    for state in range(len(choices)):
        before = choices[state]
        held = values[options[before]] - gains[before] if before >= 0 else np.inf
        for k in range(starts[state], starts[state + 1]):
            value = values[options[k]] - gains[k]
            if value < held - _OF_VALUE * abs(value) - least_gain:
                choices[state] = k
                held = value
        moved += choices[state] != before
    return moved


@jit
def _least_values(least: Array, values: Array, starts: Array, options: Array, gains: Array) -> None:
    """The first half of a step of value iteration. A state with no option keeps the value that it has."""
    for state in range(len(least)):
        if starts[state] < starts[state + 1]:
            best = np.inf
            for k in range(starts[state], starts[state + 1]):
                best = min(best, values[np.uint32(options[np.uint64(k)])] - gains[np.uint64(k)])
            least[state] = best


@jit
def _expect(values: Array, costs: Array, arrivals: Array, chances: Array, least: Array) -> None:
    """The second half: each queue's cost, and the mean of `least` over the states that follow it."""
    for queue in range(len(values)):
        total = costs[queue]
        for event in range(arrivals.shape[1]):
            total += chances[queue, event] * least[np.uint32(arrivals[queue, event])]
        values[queue] = total


class EquationTerms(NamedTuple):
    """The terms of the optimality equation."""

    rest: float  # The cost per unit of time that no decision changes.
    costs: Array  # Of each queue, until the next event.
    gains: Array  # Of a match on each edge.
    exits: Array  # Of leaving the set, from each state.
    weights: Array  # Of each queue's events: their chances, and any discount.
    spans: Array  # How much of the `offset` each queue's step takes off its cost.


class TruncatedProblem:
    """`queues` is the set, and its first member is the empty queue.

    Attributes:
        cost: Of the last policy that was evaluated.
        scale: The size of the sums in it, against which a change is small or large.
        offset: What the optimality equation takes off the costs, so that its values are relative: η − c·α.
    """

    def __init__(self, model: AnyModel, queues: StateIndex, jobs: int = 1) -> None:
        self._jobs = jobs
        dynamics = model.dynamics
        self._chances = model.dynamics.chances(queues.states)
        self.states = StateIndex(states_after(model, queues.states[:1]).shape[1])
        parts = [
            self.states.add(states_after(model, queues.states[k : k + _BATCH])) for k in range(0, len(queues), _BATCH)
        ]
        self.arrivals = np.concatenate(parts).reshape(len(queues), -1)
        self._options, self._actions, self._starts = options_within(model, self.states.states, queues, jobs)
        self._durations = 1 / dynamics.pace(queues.states)
        self._sizes = queues.states**2.0 @ model.costs
        self._units = np.r_[model.costs * self._durations[0], abs(dynamics.gains)]  # What one item can cost in a step.
        self._least_gain = _OF_COST * self._units[self._units > 0].min(initial=self._units.max())
        self._prices = self._priced(model, queues.states)
        self._gains = np.r_[self._prices.gains, 0][model.flat_actions.edges].sum(axis=1).take(self._actions)
        self._choices = np.full(len(self.states), -1)  # Places in the list of options.
        self.probabilities = np.zeros(len(queues))
        self.values = np.zeros(len(queues))
        self.cost = self.scale = self.offset = np.inf

    def _priced(self, model: AnyModel, queues: Array) -> EquationTerms:
        # Queues drain at rate δ at the least, and cost no more than their dearest pairs meanwhile.
        workload = bottleneck(model)
        pairs = self.states.states.sum(axis=1) / 2
        slowness = 1 / workload.delta if workload else memory_steps(model)
        exits = self._units.max() * (pairs + 2 * typical_queue(model) + 1) ** 2 * slowness
        costs = queues @ model.costs * self._durations
        return EquationTerms(
            float(model.dynamics.cost(queues[0])), costs, model.dynamics.gains, exits, self._chances, self._durations
        )

    @property
    def actions(self) -> Array:
        """The action in each state, or −1 where it has no option."""
        return np.where(self._choices < 0, -1, self._actions[self._choices])

    def _left(self) -> Array:
        return np.where(self._choices < 0, 0, self._options[self._choices])

    def _chain(self) -> tuple[Any, Array]:
        """The current policy's transition matrix and recurrent class. Any rival class is made to exit."""
        while True:
            matrix = transition_matrix(self._left()[self.arrivals], self._chances)
            if len(classes := recurrent_classes(matrix)) == 1:
                return matrix, classes[0]
            members = recurrent_classes(matrix, 0)[0]
            rivals = [each for each in classes if each[0] != members[0]]
            self._choices[np.isin(self._left(), np.concatenate(rivals))] = -1

    def _note_law(self, matrix: Any, members: Array, costs: Array, guess: Array) -> RecurrentChain:
        """Set the law and the cost of the chain that settles in the class `members`."""
        inner = matrix[members][:, members]
        guess = guess[members] + 1e-30
        for _ in range(0 if guess.sum() > _MOSTLY else _ANCHOR_STEPS):
            guess = guess @ inner
        chain = RecurrentChain(inner, int(guess.argmax()))
        time = chain.stationary @ self._durations[members]
        self.offset = float(chain.stationary @ costs[members] / time)
        self.scale = float(chain.stationary @ abs(costs[members]) / time)
        self.cost = self._prices.rest + self.offset
        self.probabilities = np.zeros(len(costs))
        self.probabilities[members] = chain.stationary
        return chain

    def _evaluate_class(self, matrix: Any, members: Array, costs: Array, guess: Array) -> Array:
        """The relative values within the recurrent class."""
        chain = self._note_law(matrix, members, costs, guess)
        values = np.zeros(len(costs))
        values[members] = chain.relative_values((costs - self.offset * self._durations)[members])
        return values

    def _step_costs(self) -> Array:
        prices = self._prices
        costs = np.empty(len(self.values))
        paid = np.where(self._choices < 0, prices.exits, -self._gains[self._choices])
        _expect(costs, prices.costs, self.arrivals, prices.weights, paid)
        return costs

    def evaluate_policy(self, guess: Array) -> Array:
        """The relative values of the current choices. `guess` is roughly their stationary law."""
        matrix, members = self._chain()
        costs = self._step_costs()
        values, others = alongside(
            lambda: self._evaluate_class(matrix, members, costs, guess),
            lambda: TransientStates(matrix, members),
            self._jobs,
        )
        others.fill_in(values, costs - self.offset * self._durations)
        return values

    def reach(self, start: Array, steps: int) -> Array:
        """The most mass that each queue has within so many steps of the current choices, from the masses `start`."""
        moves = transition_matrix(self._left()[self.arrivals], self._chances).T.tocsr()
        mass = most = grown(start, len(self.values))
        for _ in range(steps):
            mass = moves @ mass
            most = np.maximum(most, mass)
        return most

    def compute_greedy(self, values: Array) -> int:
        """Choose the queue of least value in each state. Returns how many choices changed."""

        def improve(part: slice) -> int:
            starts = self._starts[part.start :]
            return _improve(self._choices[part], values, starts, self._options, self._gains, self._least_gain)

        return sum(in_threads(improve, shares(len(self._choices), self._jobs), self._jobs))

    def _look_further(self, values: Array, offset: float) -> None:
        """Choose by the values that some steps of value iteration give. A gain then spreads several queues at once."""
        prices = self._prices
        costs = prices.costs - offset * prices.spans
        least = prices.exits + values[0]

        def minimise(part: slice) -> None:
            _least_values(least[part], values, self._starts[part.start :], self._options, self._gains)

        def average(part: slice) -> None:
            _expect(values[part], costs[part], self.arrivals[part], prices.weights[part], least)

        for _ in range(_SWEEPS):
            in_threads(minimise, shares(len(least), self._jobs), self._jobs)
            in_threads(average, shares(len(values), self._jobs), self._jobs)
        self.compute_greedy(values)

    def start_from(self, states: Array, actions: Array, earlier: "TruncatedProblem | None" = None) -> None:
        """Take these actions, and elsewhere leave the smallest queue. Then improve them by an earlier set's values."""
        self.compute_greedy(self._sizes)
        wanted = np.full(len(self.states), -1, np.int32)
        wanted[self.states.find(states)] = actions
        offered = np.flatnonzero(self._actions == np.repeat(wanted, np.diff(self._starts)))
        self._choices[np.searchsorted(self._starts, offered, "right") - 1] = offered
        if earlier is not None:
            values = np.r_[earlier.values, np.full(len(self.values) - len(earlier.values), earlier.values.max())]
            self._look_further(values, earlier.offset)

    def iterate(self, guess: Array, enough: float = 0.0) -> bool:
        """Policy iteration, until nothing changes or a step gains less than the share `enough` of the cost.

        `guess` is roughly the stationary law of the current choices. Returns False at the iteration limit.
        """
        cost_before = np.inf
        for _ in range(ITERATIONS):
            self.values = self.evaluate_policy(guess)
            if not self.scale and not self._gains.any():  # The queues stay empty, which nothing can beat.
                return True
            if abs(cost_before - self.cost) < enough * self.scale or not self.compute_greedy(self.values):
                return True
            self._look_further(self.values.copy(), self.offset)
            guess = self.probabilities
            cost_before = self.cost
        return False
