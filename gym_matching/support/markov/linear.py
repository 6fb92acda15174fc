"""Solving (I − P)v = b and its transpose, for a substochastic P.

I − P is an M-matrix: its factors need no pivoting, and keep even the smallest probabilities accurate.
Factors are quick where the states form a long thin strip, as in heavy traffic. Where they fill several
dimensions the factors fill in, but the chain mixes sooner, so an iterative method takes over.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, gmres, splu

from gym_matching.support import Array
from gym_matching.support.jit import jit

_THIN = 1_000
_ITERATIONS = 2_000
_ROUGH = 1e-3
_ROUGH_ITERATIONS = 30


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


def _iterate(system: Any, target: Array) -> Array | None:
    """BiCGSTAB, restarted on the true residual until that is rounding. None if it does not get there."""
    arrays = system.indptr, system.indices, system.data, system.diagonal()

    def smooth(vector: Array) -> Array:
        _gauss_seidel(*arrays, vector, swept := np.zeros(len(vector)))
        return swept

    smoother = LinearOperator(system.shape, smooth, dtype=float)
    x = smoother @ target  # Starting from zero would break down at once for a target of one entry.
    for _ in range(6):
        residual = target - system @ x
        size = np.linalg.norm(residual)
        if size <= 1e-14 * np.linalg.norm(x):
            return np.asarray(x)
        x += size * bicgstab(system, residual / size, rtol=1e-8, maxiter=_ITERATIONS, M=smoother)[0]
    return None


def solve_on_a_grid(matrix: Any, target: Array, blocks: Array) -> Array:
    """A rough solution, for a chain that diffuses slowly over a large grid. `blocks` numbers groups of near states.

    Sweeps settle each state against its neighbours, and a factorised chain on the blocks carries news far.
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

    # On the right, so that the true residual is what gets small. The solution itself can have a huge constant part.
    whole = LinearOperator(system.shape, lambda vector: system @ improve(vector), dtype=float)
    return improve(gmres(whole, target, rtol=_ROUGH, restart=_ROUGH_ITERATIONS, maxiter=1)[0])


class LinearSystem:
    """`width` is roughly the number of states in a cross-section. `ordered` keeps the given order of states.

    SuperLU frees its factors only in the thread that made them, so keep each system to one thread.
    """

    def __init__(self, matrix: Any, width: int, ordered: bool = False) -> None:
        self._system = sparse.eye_array(matrix.shape[0], format="csr") - matrix
        self._ordered = ordered
        self._factors = self._factorised() if width <= _THIN else None

    def _factorised(self) -> Any:
        order, options = ("NATURAL", {}) if self._ordered else ("MMD_AT_PLUS_A", {"SymmetricMode": True})
        return splu(self._system.tocsc(), order, diag_pivot_thresh=0, relax=1, panel_size=1, options=options)

    def solve(self, target: Array, transposed: bool = False) -> Array:
        if self._factors is None:
            if (found := _iterate((self._system.T if transposed else self._system).tocsr(), target)) is not None:
                return found
            self._factors = self._factorised()
        return np.asarray(self._factors.solve(target, "T" if transposed else "N"))
