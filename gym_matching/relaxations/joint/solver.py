"""Policy iteration for the joint relaxation on one box.

With w the workloads that a decision leaves and Δ the move of an arrival, the optimality equation is

    V(w) + η = (TV)(w) = c̄(w) + E V*(w + Δ),        V*(y) = min over idleness I of V(y + I).

For any V at all, min (TV − V) is at most the mean of c·Q under every policy. `bound` is the best such value so far, so
it does not matter how V was found, or when the search stops.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from gym_matching.relaxations.joint.box import Box, Moves, Steps
from gym_matching.support import Array
from gym_matching.support.jit import jit
from gym_matching.support.markov.linear import LinearSystem, solve_on_a_grid

_LEAK = 1e-9  # A slight discount. It gives every policy a finite value, even one that settles in several places.
_SWEEPS = 6  # Of value iteration before each evaluation.
_ITERATIONS = 60
_DIRECT_SECTION = 150  # A box with a thinner cross-section is factorised.
_DIRECT_WORK = 2
_COARSE_CELLS = 6_000
_WALK = 3_000_000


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
def _walk(following: Array, moves: Array, state: int, visits: Array) -> None:
    for move in moves:
        state = following[state, move]
        visits[state] += 1


class BoxSolution:
    """The relaxation on one box. A cell that no queue leads to has the value ∞, and is never chosen.

    Attributes:
        bound: A lower bound on the mean of c·Q.
        cost: What the last policy costs on the box, which `bound` rises to.
    """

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
        return bool(np.isfinite(self.cost))

    @property
    def targets(self) -> Array:
        """The cell that the greedy policy idles to, from each."""
        return self._targets

    def take_work(self) -> int:
        """Cells × moves of the steps since the last call: a measure of time that is the same on any machine."""
        work = self._work
        self._work = 0
        return work

    def expected(self, cells: Array, reached: Array | None = None) -> Array:
        """E V*(w + Δ), for the V that was last idled."""
        expected = np.empty(len(cells))
        nowhere = np.empty((0, 0), np.int32)
        _arrive(self._least, cells, self._pairs, self.moves.chances, expected, nowhere if reached is None else reached)
        return expected

    def _compute_greedy(self) -> None:
        _idle(self.values, self._idleness, int(self.box.strides[0]), self._least, self._targets)
        # Only a face leads where no queue does, and there for no true workload. Any finite value will serve.
        self._least[np.isinf(self._least)] = self.values[self._possible].max()

    def _apply_operator(self) -> float:
        """V ← TV, less its value at the origin. Returns how far above `bound` the cost can be, at the most."""
        self._compute_greedy()
        cells = self._possible
        updated = self._costs[cells] + self.expected(cells)
        gains = updated - self.values[cells]
        self.bound = max(self.bound, float(gains.min() - 1e-14 * abs(updated).max()))
        self.values[cells] = updated
        self.values -= self.values[self.box.origin]
        return float(gains.max() - self.bound)

    def _evaluate_policy(self) -> None:
        """Solve for the values of the cells in which the greedy policy stops idling."""
        self._compute_greedy()
        stops = self._stops = self._possible[self._targets[self._possible] == self._possible]
        reached = np.empty((len(stops), len(self.moves.chances)), np.int32)
        numbers = np.zeros(self.box.size, np.int32)
        gains = self._costs[stops] + self.expected(stops, reached) - self.values[stops]
        numbers[:] = self.values[stops].argmax()
        numbers[stops] = np.arange(len(stops))
        self._reached = reached
        self._following = numbers[self._targets][reached]
        self._start = int(numbers[self._targets[self.box.origin]])
        chances = np.tile(self.moves.chances * (1 - _LEAK), len(stops))
        starts = np.arange(0, reached.size + 1, reached.shape[1], dtype=np.int32)
        matrix = sparse.csr_array((chances, self._following.flatten(), starts), shape=(len(stops),) * 2)
        direct = len(stops) <= max(_COARSE_CELLS, _DIRECT_SECTION * max(self.box.shape))
        self._system = LinearSystem(matrix, 0) if direct else None
        centre = gains[self._start] if np.isinf(self.cost) else self.cost
        if self._system:
            change = self._system.solve(gains - centre)
        else:
            side = int(np.ceil((len(stops) / _COARSE_CELLS) ** (1 / len(self.box.shape))))
            blocks = np.ravel_multi_index(
                [each // side for each in np.unravel_index(stops, self.box.shape)], self.box.shape
            )
            change = solve_on_a_grid(matrix, gains - centre, np.unique(blocks, return_inverse=True)[1])
        self.cost = float(centre + _LEAK * change[self._start])
        solved = self.values[stops] + (change - change[self._start])
        self._least = solved[numbers[self._targets]]
        self.values[self._possible] = self._costs[self._possible] - self.cost + self.expected(self._possible)
        self._work += self.box.size * len(self.moves.chances) * (_DIRECT_WORK if direct else 1)

    def iterate(self, tolerance: float, go_on: Callable[[], bool]) -> None:
        """Until `bound` is within the share `tolerance` of `cost`, or `go_on` says no."""
        for _ in range(_ITERATIONS):
            for _ in range(_SWEEPS):
                self._apply_operator()
                if self.cost - self.bound <= tolerance * self.bound or not go_on():
                    self._compute_greedy()
                    return
            self._evaluate_policy()
        self._compute_greedy()

    def law(self) -> Array:
        """How often the last policy that was evaluated is in each cell, before or after it idles."""
        law = np.zeros(self.box.size)
        start = np.zeros(len(self._stops))
        if self._system:
            start[self._start] = 1
            start = self._system.solve(start, transposed=True)
        else:
            moves = np.searchsorted(self.moves.chances.cumsum()[:-1], np.random.default_rng(0).random(_WALK), "right")
            _walk(self._following, moves, self._start, start)
        law[self._stops] = start / start.sum()
        law = np.maximum(
            law, np.bincount(self._reached.ravel(), np.outer(law[self._stops], self.moves.chances).ravel(), len(law))
        )
        return law.reshape(self.box.shape)
