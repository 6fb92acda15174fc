"""Solving (I − P)v = b and its transpose, for a substochastic P.

I − P is an M-matrix: its factors need no pivoting, and keep even the smallest probabilities accurate.
Factors are quick where the states form a long thin strip, as in heavy traffic. Where they fill several
dimensions the factors fill in, but the chain mixes sooner, so an iterative method takes over.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, bicgstab, gmres, splu

from gym_matching.support import Array
from gym_matching.support.jit import jit

_THIN = 1_000  # A state space of at most this width is factorised at once.
_ITERATIONS = 2_000  # The limit for one run of BiCGSTAB.
_RUN_TOLERANCE = 1e-8  # The factor by which one run should shrink the residual.
_RESTARTS = 6  # After this many runs, the system is factorised instead.
_ROUNDING = 1e-14  # A residual this small, relative to the solution, is rounding error.
_ROUGH = 1e-3  # The relative residual at which a rough solution is good enough.
_ROUGH_ITERATIONS = 30  # The limit on GMRES steps for a rough solution.


@jit
def _gauss_seidel(starts: Array, columns: Array, entries: Array, diagonal: Array, target: Array, x: Array) -> None:
    """A forward and a backward sweep from `x`: the preconditioner."""
    size = len(target)
    for step in range(2 * size):
        row = step if step < size else 2 * size - 1 - step
        residual = target[row]
        for k in range(starts[row], starts[row + 1]):
            residual -= entries[k] * x[np.uint32(columns[k])]
        x[row] += residual / diagonal[row]


def _iterate(system: sparse.csr_array, target: Array) -> Array | None:
    """BiCGSTAB, restarted on the true residual until that is rounding. None if it does not get there."""
    arrays = system.indptr, system.indices, system.data, system.diagonal()

    def smooth(vector: Array) -> Array:
        swept = np.zeros(len(vector))
        _gauss_seidel(*arrays, vector, swept)
        return swept

    smoother = LinearOperator(system.shape, smooth, dtype=float)
    x = smoother @ target  # Starting from zero would break down at once for a target of one entry.
    for _ in range(_RESTARTS):
        residual = target - system @ x
        size = np.linalg.norm(residual)
        if size <= _ROUNDING * np.linalg.norm(x):
            return np.asarray(x)
        step, _ = bicgstab(system, residual / size, rtol=_RUN_TOLERANCE, maxiter=_ITERATIONS, M=smoother)
        x += size * step
    return None


def solve_on_a_grid(matrix: sparse.csr_array, target: Array, blocks: Array) -> Array:
    """A rough solution, for a chain that diffuses slowly over a large grid. `blocks` numbers groups of near states.

    This is a two-level method: Gauss–Seidel sweeps remove local error, and an exact solve on the blocks removes the
    error that is spread over long distances.
    """
    system = (sparse.eye_array(len(target), format="csr") - matrix).tocsr()
    arrays = system.indptr, system.indices, system.data, system.diagonal()
    spread = sparse.csr_array((np.ones(len(target)), blocks, np.arange(len(target) + 1)))
    to_blocks = system @ spread
    coarse = splu((spread.T @ to_blocks).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def improve(vector: Array) -> Array:
        x = coarse.solve(np.bincount(blocks, vector))[blocks]
        _gauss_seidel(*arrays, vector, x)
        return np.asarray(x)

    # Precondition on the right, so that GMRES minimises the true residual. The solution can have a huge constant part.
    whole = LinearOperator(system.shape, lambda vector: system @ improve(vector), dtype=float)
    solution, _ = gmres(whole, target, rtol=_ROUGH, restart=_ROUGH_ITERATIONS, maxiter=1)
    return improve(solution)


class LinearSystem:
    """The system I − `matrix`, to be solved for any number of right-hand sides.

    `width` is roughly the number of states in a cross-section. `ordered` keeps the given order of states.

    SuperLU frees its factors only in the thread that made them, so keep each system to one thread.
    """

    def __init__(self, matrix: sparse.csr_array, width: int, ordered: bool = False) -> None:
        self._system = sparse.eye_array(matrix.shape[0], format="csr") - matrix
        self._ordered = ordered
        self._factors = self._factorised() if width <= _THIN else None

    def _factorised(self) -> SuperLU:
        order = "NATURAL" if self._ordered else "MMD_AT_PLUS_A"
        options = {} if self._ordered else {"SymmetricMode": True}
        return splu(self._system.tocsc(), order, diag_pivot_thresh=0, relax=1, panel_size=1, options=options)

    def solve(self, target: Array, transposed: bool = False) -> Array:
        if self._factors is None:
            system = self._system.T if transposed else self._system
            found = _iterate(system.tocsr(), target)
            if found is not None:
                return found
            self._factors = self._factorised()
        return np.asarray(self._factors.solve(target, "T" if transposed else "N"))
