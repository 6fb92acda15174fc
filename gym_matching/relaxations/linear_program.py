"""Linear programs whose costs and totals span many orders of magnitude: min c·x subject to Ax = b and 0 ≤ x ≤ u.

HiGHS has absolute tolerances, so one solve ignores any cost or total below about 10⁻¹⁰ of the largest. This module
solves in stages, by iterative refinement (Gleixner, Steffy and Wolter, 2016).

For any duals y, the reduced costs c − Aᵀy have the same minimisers as c. So each stage solves for the reduced costs
that the last one left, magnified until their worst violation of optimality is of ordinary size. The duals are added up
without rounding. Within a stage, the same is done for the residual b − Ax. The entries of A must be small integers.
"""

from decimal import Decimal, localcontext
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from gym_matching.support import Array

_SCALE = 1e3  # The size of the largest cost, violation or residual, as the solver sees it.
_FAR = 1e7  # On that scale, a larger cost or distance to a limit is cut to this. It then still decides the same.
_RESIDUAL = 1e-14  # A residual below this share of the terms in its row is rounding error.
_STAGES = 40  # Each gains ten digits or more, so this is enough for any floats.
_DIGITS = 1_500  # Enough to add products of floats without rounding.


class LinearProgramError(ArithmeticError):
    """The solver failed, or ran out of time."""


class LinearOptimum(NamedTuple):
    """The solution of a `LinearProgram`."""

    values: Array
    duals: Array  # As `Decimal`s, since a large dual may need all the digits of a small cost.
    reduced_costs: Array
    is_optimal: bool  # Whether no reduced cost violates optimality by more than the resolution that was asked for.


class LinearProgram(NamedTuple):
    """The costs c, the matrix A, the totals b and the upper limits u."""

    costs: Array
    matrix: coo_array
    totals: Array
    limits: Array

    def solve(self, resolution: float, seconds: float = np.inf) -> LinearOptimum:
        """Solve until no variable could gain more than `resolution` per unit. `seconds` limits each call of HiGHS."""
        duals = _decimals(np.zeros(len(self.totals)))
        reduced_costs = self.costs
        violation = abs(self.costs).max()
        for _ in range(_STAGES):
            unit = violation / _SCALE if violation else 1.0
            values, changes = self._solve_for(_magnified(reduced_costs, unit), seconds)
            with localcontext(prec=_DIGITS):
                duals = duals + _decimals(changes * unit)
            reduced_costs = self.reduced_costs(duals).astype(float)
            gain_by_rising = -reduced_costs[values < self.limits].min(initial=0)
            gain_by_falling = reduced_costs[values > 0].max(initial=0)
            violation = max(gain_by_rising, gain_by_falling)
            if violation <= resolution:
                break
        return LinearOptimum(values, duals, reduced_costs, bool(violation <= resolution))

    def _solve_for(self, costs: Array, seconds: float) -> tuple[Array, Array]:
        """The values and the duals for these costs of ordinary size. Each row holds to its own rounding error."""
        from scipy.optimize import linprog  # Slow to import.

        values = np.zeros(len(costs))
        residuals = self.totals
        for stage in range(_STAGES):
            unit = abs(residuals).max() / _SCALE if residuals.any() else 1.0
            down = _magnified(-values, unit)
            up = np.where(np.isinf(self.limits) & (stage == 0), np.inf, _magnified(self.limits - values, unit))
            bounds = np.column_stack([down, up])
            options = {"time_limit": seconds}
            result = linprog(costs, A_eq=self.matrix, b_eq=residuals / unit, bounds=bounds, options=options)
            if not result.success:
                raise LinearProgramError(result.message)

            moved = values + result.x * unit
            rounding = _RESIDUAL * (values + abs(result.x) * unit)
            values = np.where(moved <= rounding, 0, np.where(moved >= self.limits - rounding, self.limits, moved))
            residuals = self.totals - self.matrix @ values
            residuals[abs(residuals) <= _RESIDUAL * (abs(self.matrix) @ values)] = 0
            if not residuals.any():
                return values, result.eqlin.marginals
        raise LinearProgramError("Its constraints could not be met to the precision of their numbers.")

    def reduced_costs(self, duals: Array) -> Array:
        """c − Aᵀy without rounding, as `Decimal`s."""
        reduced_costs = _decimals(self.costs)
        entries = self.matrix.data.astype(np.int64).astype(object)
        with localcontext(prec=_DIGITS):
            np.subtract.at(reduced_costs, self.matrix.col, entries * duals[self.matrix.row])
        return reduced_costs

    def lower_bound(self, duals: Array, largest_values: Array) -> float:
        """A cost that no solution is below, by weak duality. It holds for any duals, however they were found."""
        with localcontext(prec=_DIGITS):
            shortfalls = np.minimum(self.reduced_costs(duals), 0)
            return float(duals @ _decimals(self.totals) + shortfalls @ _decimals(largest_values))


def _decimals(numbers: Array) -> Array:
    return np.array([Decimal(number) for number in numbers.tolist()], dtype=object)


def _magnified(numbers: Array, unit: float) -> Array:
    """The numbers in this unit, cut to a size that the solver can take."""
    with np.errstate(over="ignore"):
        return np.asarray((numbers / unit).clip(-_FAR, _FAR))
