"""The control problem on a finite set of queues, solved by policy iteration.

With V the relative value of the queue Q that a decision leaves, the optimality equation (33) reads

    V(q) + η − c·α = c·q + E min over u of V(q + A − u).

A decision must leave a queue in the set. Where none can, the chain restarts from empty and pays more
than draining that state would cost. So the edge of the set is never attractive: truncation can only
force poor decisions, which `optimum.py` finds and frees by growing the set.
"""

from typing import Any

import numpy as np

from gym_matching.exact.outcomes import outcomes
from gym_matching.model import Model
from gym_matching.simulation.runners.index import StateIndex
from gym_matching.support import Array
from gym_matching.support.jit import jit
from gym_matching.support.markov.chain import (
    RecurrentChain,
    recurrent_classes,
    transient_values,
    transition_matrix,
)
from gym_matching.workload.process import bottleneck

ITERATIONS = 60  # Policy iteration seldom needs ten.
_BATCH = 2**14
_ANCHOR_STEPS = 50
_MOSTLY = 0.99  # A guess with this much of its mass in the recurrent class shows where to anchor, as it is.
_SWEEPS = 12  # Of value iteration between two evaluations. Together they cost a fifth of one, and save about two.
# A gain below these, relative to the value and to the least cost, is rounding. Acting on it could cycle.
_OF_VALUE, _OF_COST = 1e-9, 1e-7


@jit
def _improve(choices: Array, values: Array, starts: Array, options: Array, least_gain: float) -> int:
    """Move each choice to the queue of least value. Returns how many moved."""
    moved = 0
    for state in range(len(choices)):
        before = choices[state]
        for k in range(starts[state], starts[state + 1]):
            value = values[options[k]]
            if choices[state] < 0 or value < values[choices[state]] - _OF_VALUE * abs(value) - least_gain:
                choices[state] = options[k]
        moved += choices[state] != before
    return moved


@jit
def _sweep(
    values: Array, costs: Array, arrivals: Array, chances: Array, starts: Array, options: Array, least: Array
) -> None:
    """One step of value iteration. `least` holds each state's value, which stays as given where it has no option."""
    for state in range(len(least)):
        if starts[state] < starts[state + 1]:
            best = np.inf
            for k in range(starts[state], starts[state + 1]):
                best = min(best, values[np.uint32(options[np.uint64(k)])])
            least[state] = best
    for queue in range(len(values)):
        total = costs[queue]
        for event in range(arrivals.shape[1]):
            total += chances[queue, event] * least[np.uint32(arrivals[queue, event])]
        values[queue] = total


class TruncatedProblem:
    """`queues` is the set, and its first member is the empty queue. `choices[x]` is the queue left in state x."""

    def __init__(self, model: Model, queues: StateIndex) -> None:
        dynamics, self._chances = model.dynamics, model.dynamics.chances(queues.states)
        self.states = StateIndex(len(model.classes))
        parts = [self.states.add(dynamics.after(queues.states[k : k + _BATCH])) for k in range(0, len(queues), _BATCH)]
        self.arrivals = np.concatenate(parts).reshape(len(queues), -1)
        self._options, _, self._starts = outcomes(model.flat_actions, self.states.states, queues)
        self._costs, self._sizes = queues.states @ model.costs, queues.states**2.0 @ model.costs
        self._least_gain = _OF_COST * model.costs.min()
        # Queues drain at rate δ at the least, and cost no more than their dearest pairs meanwhile.
        workload, pairs = bottleneck(model), self.states.states.sum(axis=1) / 2
        scale, delta = (workload.scale, workload.delta) if workload else (0, 1)
        self._exits = model.costs.max() * (pairs + 2 * scale + 1) ** 2 / delta
        self.choices = np.full(len(self.states), -1, dtype=np.int32)
        self.probabilities = np.zeros(len(queues))
        self.queue_cost, self.values = np.inf, np.zeros(len(queues))

    def _chain(self) -> tuple[Any, Array]:
        """The current policy's transition matrix and recurrent class. Any rival class is made to exit."""
        while True:
            matrix = transition_matrix(np.maximum(self.choices[self.arrivals], 0), self._chances)
            if len(classes := recurrent_classes(matrix)) == 1:
                return matrix, classes[0]
            members = recurrent_classes(matrix, 0)[0]
            rivals = [each for each in classes if each[0] != members[0]]
            self.choices[np.isin(self.choices, np.concatenate(rivals))] = -1

    def evaluate_policy(self, guess: Array) -> Array:
        """The relative values of the current choices. `guess` is roughly their stationary law."""
        matrix, members = self._chain()
        exits = np.where(self.choices < 0, self._exits, 0)[self.arrivals]
        costs, inner, guess = (
            self._costs + (exits * self._chances).sum(axis=1),
            matrix[members][:, members],
            guess[members] + 1e-30,
        )
        for _ in range(0 if guess.sum() > _MOSTLY else _ANCHOR_STEPS):
            guess = guess @ inner
        chain = RecurrentChain(inner, int(guess.argmax()))
        self.queue_cost = float(chain.stationary @ costs[members])
        self.probabilities, values = np.zeros(len(costs)), np.zeros(len(costs))
        self.probabilities[members], values[members] = chain.stationary, chain.relative_values(costs[members])
        others = np.setdiff1d(np.arange(len(costs)), members, assume_unique=True)
        if len(others):
            rows = matrix[others]
            values[others] = transient_values(rows[:, others], costs[others] - self.queue_cost + rows @ values)
        return values

    def compute_greedy(self, values: Array) -> int:
        """Choose the queue of least value in each state. Returns how many choices changed."""
        return _improve(self.choices, values, self._starts, self._options, self._least_gain)

    def _look_further(self, values: Array, queue_cost: float) -> None:
        """Choose by the values that some steps of value iteration give. A gain then spreads several queues at once."""
        costs, least = self._costs - queue_cost, self._exits + values[0]
        for _ in range(_SWEEPS):
            _sweep(values, costs, self.arrivals, self._chances, self._starts, self._options, least)
        self.compute_greedy(values)

    def start_from(self, states: Array, choices: Array, earlier: "TruncatedProblem | None" = None) -> None:
        """Take these choices, and elsewhere leave the smallest queue. Then improve them by an earlier set's values."""
        self.compute_greedy(self._sizes)
        self.choices[self.states.find(states[choices >= 0])] = choices[choices >= 0]
        if earlier is not None:
            values = np.r_[earlier.values, np.full(len(self.values) - len(earlier.values), earlier.values.max())]
            self._look_further(values, earlier.queue_cost)

    def iterate(self, guess: Array, enough: float = 0.0) -> bool:
        """Policy iteration, until nothing changes or a step gains less than the share `enough` of the cost.

        `guess` is roughly the stationary law of the current choices. Returns False at the iteration limit.
        """
        cost_before = np.inf
        for _ in range(ITERATIONS):
            self.values = self.evaluate_policy(guess)
            if abs(cost_before - self.queue_cost) < enough * self.queue_cost or not self.compute_greedy(self.values):
                return True
            self._look_further(self.values.copy(), self.queue_cost)
            guess, cost_before = self.probabilities, self.queue_cost
        return False
