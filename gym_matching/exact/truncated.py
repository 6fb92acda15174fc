"""The control problem on a finite set of queues, solved by policy iteration.

With V the relative value of the queue Q that a decision leaves, the optimality equation (33) reads

    V(q) + η − c·α = c·q + E min over u of V(q + A − u).

A decision must leave a queue in the set. Where none can, the chain restarts from empty and pays more
than draining that state would cost. So the edge of the set is never attractive: truncation can only
force poor decisions, which `optimum.py` finds and frees by growing the set.
"""

from typing import Any

import numpy as np

from gym_matching._jit import jit
from gym_matching._support import Array
from gym_matching.exact.chain import (
    RecurrentChain,
    recurrent_classes,
    transient_values,
    transition_matrix,
)
from gym_matching.model import Model
from gym_matching.simulation.runners.index import StateIndex
from gym_matching.workload.process import bottleneck

_MASK_ENTRIES = 2**22
_ANCHOR_STEPS = 50
_ITERATIONS = 60


def outcomes(model: Model, states: Array) -> tuple[Array, Array]:
    """Every queue that a feasible matching leaves, in action order, and the row of `states` that it comes from."""
    rows, actions = np.nonzero(model._flat_actions.masks(states))
    return states[rows] - model.matchings[actions], rows


def batches(model: Model, count: int) -> list[slice]:
    size = max(1, _MASK_ENTRIES // len(model.matchings) // len(model.classes))
    return [slice(start, start + size) for start in range(0, count, size)]


@jit
def _improve(choices: Array, values: Array, starts: Array, options: Array) -> bool:
    """Move each choice to the queue of least value, unless the gain is only rounding. Did any move?"""
    moved = False
    for state in range(len(choices)):
        for k in range(starts[state], starts[state + 1]):
            value = values[options[k]]
            if choices[state] < 0 or value < values[choices[state]] - 1e-9 * abs(value) - 1e-7:
                choices[state], moved = options[k], True
    return moved


class TruncatedProblem:
    """`queues` is the set, and its first member is the empty queue. `choices[x]` is the queue left in state x."""

    def __init__(self, model: Model, queues: StateIndex) -> None:
        law, self._chances = model._arrivals, model._arrivals.probabilities
        self.states = StateIndex(len(model.classes))
        parts = [self.states.add(law.after(queues.states[rows])) for rows in batches(model, len(queues))]
        self.arrivals = np.concatenate(parts).reshape(len(queues), -1)
        options, counts = [], []
        for rows in batches(model, len(self.states)):
            states = self.states.states[rows]
            left, sources = outcomes(model, states)
            numbers = queues.find(left)
            options.append(numbers[numbers >= 0])
            counts.append(np.bincount(sources[numbers >= 0], minlength=len(states)))
        self._options, self._starts = np.concatenate(options), np.r_[0, np.concatenate(counts).cumsum()]
        self._costs, self._sizes = queues.states @ model.costs, queues.states**2.0 @ model.costs
        # Queues drain at rate δ at the least, and cost no more than their dearest pairs meanwhile.
        workload, pairs = bottleneck(model), self.states.states.sum(axis=1) / 2
        scale, delta = (workload.scale, workload.delta) if workload else (0, 1)
        self._exits = model.costs.max() * (pairs + 2 * scale + 1) ** 2 / delta
        self.choices = np.full(len(self.states), -1, dtype=np.int32)
        self.probabilities = np.zeros(len(queues))
        self.queue_cost = np.inf

    def _chain(self) -> tuple[Any, Array]:
        """The current policy's transition matrix and recurrent class. Any rival class is made to exit."""
        while True:
            matrix = transition_matrix(np.maximum(self.choices[self.arrivals], 0), self._chances)
            members = recurrent_classes(matrix, 0)[0]
            rivals = [each for each in recurrent_classes(matrix) if each[0] != members[0]]
            if not rivals:
                return matrix, members
            self.choices[np.isin(self.choices, np.concatenate(rivals))] = -1

    def evaluate_policy(self, guess: Array) -> Array:
        """The relative values of the current choices. `guess` is roughly their stationary law."""
        matrix, members = self._chain()
        exits = np.where(self.choices < 0, self._exits, 0)[self.arrivals]
        costs, inner, guess = (
            self._costs + exits @ self._chances,
            matrix[members][:, members],
            guess[members] + 1e-30,
        )
        for _ in range(_ANCHOR_STEPS):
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

    def iterate(self, states: Array, choices: Array, guess: Array) -> None:
        """Policy iteration from these choices. Elsewhere it starts by leaving the smallest queue."""
        _improve(self.choices, self._sizes, self._starts, self._options)
        self.choices[self.states.find(states[choices >= 0])] = choices[choices >= 0]
        for _ in range(_ITERATIONS):
            values = self.evaluate_policy(guess)
            if not _improve(self.choices, values, self._starts, self._options):
                return
            guess = self.probabilities
