"""Policy iteration for the joint relaxation on one box.

With w the workloads that a decision leaves and Δ the move of an arrival, the optimality equation is

    V(w) + η = (TV)(w) = c̄(w) + E V*(w + Δ),        V*(y) = min over idleness I of V(y + I).

For any V at all, min (TV − V) is at most the mean of c·Q under every policy. `bound` is the best such value so far, so
it does not matter how V was found, or when the search stops.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gym_matching.relaxations.joint.box import Box, Moves, Steps
from gym_matching.support import Array
from gym_matching.support.jit import jit
from gym_matching.support.markov.linear import LinearSystem, solve_on_a_grid

_LEAK = 1e-9  # A slight discount. It gives every policy a finite value, even one that settles in several places.
_SWEEPS = 6  # Steps of value iteration before each policy evaluation.
_ITERATIONS = 60  # The limit on policy iteration.
_ROUNDING = 1e-14  # Taken off the bound, relative to the largest value, so that rounding cannot overstate it.
_DIRECT_SECTION = 150  # A box with a thinner cross-section is factorised. Any other is solved iteratively.
_DIRECT_WORK = 2  # An evaluation by factorising counts as this many units of work for each cell and move.
_COARSE_CELLS = 6_000  # The size of the iterative solver's coarse grid. A system this small is always factorised.
_SIMULATED_STEPS = (
    3_000_000  # The length of the simulation that estimates the distribution, where there are no factors.
)


@jit
def _idle(values: Array, steps: Steps, plane: int, least: Array, targets: Array) -> None:
    """Write V* and the cell that attains it. Idleness never lowers the first coordinate, so its planes go in turn."""
    for cell in range(len(values)):
        least[cell] = values[cell]
        targets[cell] = cell
    for top in range(len(values), 0, -plane):
        changed = True
        while changed:
            changed = False
            for cell in range(top - 1, top - plane - 1, -1):
                best = np.uint64(cell)
                kind = steps.kinds[cell]
                for k in range(steps.starts[kind, 0], steps.starts[kind, -1]):
                    other = np.uint64(cell + steps.offsets[np.uint64(k)])
                    best = other if least[other] < least[best] else best
                if best != np.uint64(cell):
                    least[cell] = least[best]
                    targets[cell] = targets[best]
                    changed = True


@jit
def _arrive(least: Array, cells: Array, steps: Steps, chances: Array, expected: Array, reached: Array) -> None:
    """Write E V*(w + Δ) of these cells and, if `reached` has rows, the cell that each move goes to."""
    for row in range(len(cells)):
        cell = cells[row]
        total = 0.0
        starts = steps.starts[steps.kinds[cell]]
        for move in range(len(chances)):
            best = np.uint64(cell + steps.offsets[np.uint64(starts[move])])
            for k in range(starts[move] + 1, starts[move + 1]):
                other = np.uint64(cell + steps.offsets[k])
                best = other if least[other] < least[best] else best
            total += chances[move] * least[best]
            if len(reached):
                reached[row, move] = best
        expected[row] = total


@jit
def _count_visits(following: Array, moves: Array, state: int, visits: Array) -> None:
    """Make these moves from `state`, and count the visits to each state."""
    for move in moves:
        state = following[state, move]
        visits[state] += 1


class _PolicyChain(NamedTuple):
    """The Markov chain of a policy. Its states are the cells in which the policy does not idle."""

    cells: Array  # The cell of each state.
    state_of_cell: Array  # The state to which the policy idles from each cell.
    reached: Array  # The cell to which each move leads before idling, as (states, moves).
    following: Array  # The state to which each move leads after idling, as (states, moves).
    start: int  # The state to which the policy idles from the origin.


class BoxSolution:
    """The relaxation on one box. A cell that no queue leads to has the value ∞, and is never chosen.

    Attributes:
        bound: A lower bound on the mean of c·Q.
        cost: The cost on the box of the last policy that was evaluated. `bound` rises towards it.
        values: V, by cell.
    """

    _chain: _PolicyChain
    _factors: LinearSystem | None

    def __init__(self, moves: Moves, box: Box, guess: Array) -> None:
        self.moves = moves
        self.box = box
        self._pairs = box.steps(moves.pairs)
        self._idleness = box.steps(moves.idleness)
        self._costs = box.least_costs(moves, self._pairs)
        self._possible = np.flatnonzero(np.isfinite(self._costs))
        self.values = np.where(np.isfinite(self._costs), guess, np.inf)
        self._least = np.empty(box.size)
        self._targets = np.empty(box.size, np.int32)
        self.bound = -np.inf
        self.cost = np.inf
        self._work = box.size * len(moves.chances)

    @property
    def evaluated(self) -> bool:
        """Whether any policy has been evaluated."""
        return bool(np.isfinite(self.cost))

    @property
    def targets(self) -> Array:
        """The cell that the greedy policy idles to, from each cell."""
        return self._targets

    def take_work(self) -> int:
        """Cells × moves of the steps since the last call: a measure of time that is the same on any machine."""
        work = self._work
        self._work = 0
        return work

    def expected(self, cells: Array, reached: Array | None = None) -> Array:
        """E V*(w + Δ) for the last V* that was computed. `reached` receives the cell to which each move leads."""
        expected = np.empty(len(cells))
        if reached is None:
            reached = np.empty((0, 0), np.int32)
        _arrive(self._least, cells, self._pairs, self.moves.chances, expected, reached)
        return expected

    def _compute_greedy(self) -> None:
        _idle(self.values, self._idleness, int(self.box.strides[0]), self._least, self._targets)
        # A cell that no queue has is reached only from a face, by no true workload. So any finite value is valid.
        self._least[np.isinf(self._least)] = self.values[self._possible].max()

    def _apply_operator(self) -> None:
        """One step of relative value iteration: V ← TV, less its value at the origin. It may raise `bound`."""
        self._compute_greedy()
        cells = self._possible
        updated = self._costs[cells] + self.expected(cells)
        residuals = updated - self.values[cells]
        self.bound = max(self.bound, float(residuals.min() - _ROUNDING * abs(updated).max()))
        self.values[cells] = updated
        self.values -= self.values[self.box.origin]

    def _greedy_chain(self) -> tuple[_PolicyChain, Array]:
        """The chain of the greedy policy, and TV − V in each of its states."""
        self._compute_greedy()
        cells = self._possible[self._targets[self._possible] == self._possible]
        reached = np.empty((len(cells), len(self.moves.chances)), np.int32)
        residuals = self._costs[cells] + self.expected(cells, reached) - self.values[cells]
        # As in `_compute_greedy`, a cell that no queue has counts as the state of highest value.
        numbers = np.full(self.box.size, self.values[cells].argmax(), np.int32)
        numbers[cells] = np.arange(len(cells))
        state_of_cell = numbers[self._targets]
        start = int(state_of_cell[self.box.origin])
        return _PolicyChain(cells, state_of_cell, reached, state_of_cell[reached], start), residuals

    def _discounted_transitions(self, chain: _PolicyChain) -> sparse.csr_array:
        states, moves = chain.following.shape
        chances = np.tile(self.moves.chances * (1 - _LEAK), states)
        starts = np.arange(0, states * moves + 1, moves, dtype=np.int32)
        return sparse.csr_array((chances, chain.following.flatten(), starts), shape=(states, states))

    def _coarse_blocks(self, cells: Array) -> Array:
        """The number of each cell's block, in a grid of about `_COARSE_CELLS` cubes."""
        shape = self.box.shape
        side = int(np.ceil((len(cells) / _COARSE_CELLS) ** (1 / len(shape))))
        blocks = np.ravel_multi_index([places // side for places in np.unravel_index(cells, shape)], shape)
        _, numbers = np.unique(blocks, return_inverse=True)
        return numbers

    def _evaluate_policy(self) -> None:
        """Replace V by the relative values of the greedy policy, and set `cost`."""
        chain, residuals = self._greedy_chain()
        self._chain = chain
        matrix = self._discounted_transitions(chain)
        # Solving for the change in V, around a guess at the cost, keeps the numbers small under the slight discount.
        guess = residuals[chain.start] if np.isinf(self.cost) else self.cost
        work = self.box.size * len(self.moves.chances)
        if len(chain.cells) <= max(_COARSE_CELLS, _DIRECT_SECTION * max(self.box.shape)):
            self._factors = LinearSystem(matrix, 0)
            change = self._factors.solve(residuals - guess)
            self._work += _DIRECT_WORK * work
        else:
            self._factors = None
            change = solve_on_a_grid(matrix, residuals - guess, self._coarse_blocks(chain.cells))
            self._work += work
        self.cost = float(guess + _LEAK * change[chain.start])
        solved = self.values[chain.cells] + (change - change[chain.start])
        self._least = solved[chain.state_of_cell]
        self.values[self._possible] = self._costs[self._possible] - self.cost + self.expected(self._possible)

    def iterate(self, tolerance: float, may_continue: Callable[[], bool]) -> None:
        """Run policy iteration, until `bound` is within the share `tolerance` of `cost` or `may_continue` is false."""
        for _ in range(_ITERATIONS):
            for _ in range(_SWEEPS):
                self._apply_operator()
                if self.cost - self.bound <= tolerance * self.bound or not may_continue():
                    self._compute_greedy()
                    return
            self._evaluate_policy()
        self._compute_greedy()

    def occupancy(self) -> Array:
        """The probability of each cell under the last evaluated policy: the larger of those before and after idling."""
        chain = self._chain
        chances = self.moves.chances
        visits = np.zeros(len(chain.cells))
        if self._factors:
            visits[chain.start] = 1
            visits = self._factors.solve(visits, transposed=True)
        else:
            uniforms = np.random.default_rng(0).random(_SIMULATED_STEPS)
            moves = np.searchsorted(chances.cumsum()[:-1], uniforms, "right")
            _count_visits(chain.following, moves, chain.start, visits)
        probabilities = visits / visits.sum()
        after = np.zeros(self.box.size)
        after[chain.cells] = probabilities
        before = np.bincount(chain.reached.ravel(), np.outer(probabilities, chances).ravel(), self.box.size)
        return np.maximum(after, before).reshape(self.box.shape)
