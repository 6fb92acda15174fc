"""Choosing the workloads of a joint relaxation, and the size of its box.

`growing_relaxations` starts from the most costly closed set (`single_relaxation`). It adds one workload at a time
(`extended_relaxation`), keeping the one that raises the bound most. A face of the box lowers the bound, because it
truncates the workloads beyond it. So after each solve, the faces whose estimated truncation error is above the
tolerance move outward.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from gym_matching.model import Model
from gym_matching.relaxations.closed_sets import closed_workloads
from gym_matching.relaxations.joint.box import Box, Moves, coordinates
from gym_matching.relaxations.joint.solver import BoxSolution
from gym_matching.relaxations.workload import Workload, balance_vector
from gym_matching.support import Array

_MOST_SETS = 6  # The box grows exponentially with the number of its axes.
_SETBACK = 0.01  # If one more workload lowers the bound by this share, the box is too small for that many.
_GROWTH = 0.4  # A face moves outward by this share of its distance from the origin, and two cells more.
_FIRST_CELLS = 50_000  # Within any budget. Where one workload needs more, its closed form is the better bound anyway.
_SHARE_OF_WORST = 0.1  # Once cells run short, a face moves only if its error is this share of the worst face's.
_FIRST_CANDIDATES = 24  # The candidates that are tried as the second workload.
_LATER_CANDIDATES = 4  # The candidates that are tried for each later one.
_TRIMMING_FACTORS = 4.0 ** np.arange(8)  # Multiples of the tolerance, at which to trim a box for one more axis.


@dataclass(eq=False)
class SingleQueue:
    """One class's queue, negated. No match lowers it, so it can be an axis of the relaxation as a workload can.

    It distinguishes classes that have the same neighbours and different costs, which no set's workload does.
    """

    xi: Array
    # These only set the first length of its axis.
    tau_star = 2.0
    scale = 0.0


Component: TypeAlias = Workload | SingleQueue


class Joint(NamedTuple):
    """A joint relaxation: its components, and its solution on some box."""

    workloads: tuple[Component, ...]
    solution: BoxSolution


class Budget(NamedTuple):
    """The limits of a search."""

    may_continue: Callable[[Joint], bool]  # Called with every solution as it improves.
    cells: int  # The size of the largest box.


def _truncation_errors(solution: BoxSolution) -> list[Array]:
    """For each axis and each position on it, the share of the cost that a face there might leave out.

    A face at distance d with probability p stands for a tail of mass about p·d/4, whose true cost is about d/2 pairs
    above the face's.
    """
    occupancy = solution.occupancy()
    box = solution.box
    pair_cost = solution.moves.prices.mean()
    cost = max(solution.cost, 1e-300)  # It is a divisor, and may be 0.
    errors = []
    for axis, (low, high) in enumerate(zip(box.low, box.high, strict=True)):
        other_axes = tuple(other for other in range(occupancy.ndim) if other != axis)
        marginal = occupancy.sum(axis=other_axes)
        positions = np.arange(low, high + 1)
        distance = 1 + abs(positions - marginal @ positions / marginal.sum())
        errors.append(marginal * distance * (1 + distance / 8) * pair_cost / cost)
    return errors


def _wider_box(solution: BoxSolution, tolerance: float, cells: int) -> Box | None:
    """Move out the faces whose error is above `tolerance`, the worst first, within `cells`. None if none moves.

    No face moves inward. One may go unvisited only because it is too far away for the policy to exploit it.
    """
    if not solution.evaluated:  # The budget ended before its first policy.
        return None
    box = solution.box
    errors = np.array([along_axis[[0, -1]] for along_axis in _truncation_errors(solution)])  # As (axes, 2).
    threshold = tolerance
    if box.size > cells / 4:
        threshold = max(tolerance, errors.max() * _SHARE_OF_WORST)
    limits = np.column_stack([box.low, box.high])
    worst_first = np.unravel_index(np.argsort(-errors, axis=None), errors.shape)
    for axis, side in zip(*worst_first, strict=True):
        if errors[axis, side] > threshold:
            trial = limits.copy()
            outward = 1 if side else -1
            trial[axis, side] += outward * int(2 + _GROWTH * abs(trial[axis, side]))
            if Box(*trial.T).size <= cells:
                limits = trial
    wider = Box(*limits.T)
    return None if wider.size == box.size else wider


def _values_on(solution: BoxSolution, box: Box) -> Array:
    """A solution's values on another box, which may have one more axis."""
    values = solution.values.reshape(solution.box.shape)
    finite = np.isfinite(values)
    values = np.where(finite, values, values[finite].max())
    for axis, (low, high) in enumerate(zip(solution.box.low, solution.box.high, strict=True)):
        nearest = np.arange(box.low[axis], box.high[axis] + 1).clip(low, high)
        values = values.take(nearest - low, axis)
    return np.repeat(values.ravel(), box.size // values.size)


def solved_on(joint: Joint, box: Box, moves: Moves, tolerance: float, budget: Budget) -> Joint:
    """Solve on `box`, starting from the values of `joint`."""
    joint = Joint(joint.workloads, BoxSolution(moves, box, _values_on(joint.solution, box)))
    joint.solution.iterate(tolerance / 2, partial(budget.may_continue, joint))
    return joint


def _solved_and_widened(joint: Joint, box: Box | None, moves: Moves, tolerance: float, budget: Budget) -> Joint:
    """Solve on `box` from the values of `joint`, and widen it until the faces no longer matter or the budget ends."""
    while box is not None and budget.may_continue(joint):
        joint = solved_on(joint, box, moves, tolerance, budget)
        box = _wider_box(joint.solution, tolerance, budget.cells)
    return joint


def refined(joint: Joint, tolerance: float, budget: Budget) -> Joint:
    """The same relaxation, solved to a smaller tolerance."""
    joint.solution.iterate(tolerance / 2, partial(budget.may_continue, joint))
    box = _wider_box(joint.solution, tolerance, budget.cells)
    return _solved_and_widened(joint, box, joint.solution.moves, tolerance, budget)


def single_relaxation(model: Model, workload: Workload, tolerance: float) -> Joint:
    """The relaxation of one workload, on a box from well below its threshold to far into its exponential tail."""
    low = -2 * workload.tau_star - 3
    high = workload.scale * np.log(20 / tolerance) + 3
    shrinking = min(1.0, (_FIRST_CELLS - 1) / (high - low))
    box = Box(np.array([low * shrinking]), np.array([high * shrinking]))
    guess = workload.value(np.arange(box.low[0], box.high[0] + 1))
    solution = BoxSolution(Moves(model, workload.xi[None]), box, guess)
    solution.iterate(tolerance / 2, lambda: True)
    return Joint((workload,), solution)


def _rank(model: Model, *xis: Array) -> int:
    """How many of these workloads can vary independently, in a balanced state."""
    return int(np.linalg.matrix_rank(np.vstack([*xis, balance_vector(model)]))) - 1


def _adds_information(model: Model, earlier: list[Array], component: Component) -> bool:
    """Whether it is independent of the `earlier` vectors ξ. A single queue must also differ from every leading set."""
    rank = len(earlier) + 1
    if _rank(model, *earlier, component.xi) < rank:
        return False
    if isinstance(component, SingleQueue):
        for workload in closed_workloads(model)[:_FIRST_CANDIDATES]:
            if _rank(model, *earlier, workload.xi) == _rank(model, *earlier, component.xi, workload.xi) == rank:
                return False
    return True


def _box_with_new_axis(solution: BoxSolution, component: Component, tolerance: float, cells: int) -> Box | None:
    """Trim each axis to its most used part, until the new axis fits in half of `cells`. None if it never does."""
    errors = _truncation_errors(solution)
    for least in tolerance * _TRIMMING_FACTORS:
        used = [np.flatnonzero(along_axis >= min(least, along_axis.max())) for along_axis in errors]
        low = solution.box.low + [positions[0] for positions in used]
        high = solution.box.low + [positions[-1] for positions in used]
        box = Box(np.r_[low, -2 - component.tau_star], np.r_[high, 2 + component.scale])
        if box.size <= cells / 2:
            return box
    return None


def extended_relaxation(
    model: Model, joint: Joint, component: Component, tolerance: float, budget: Budget
) -> Joint | None:
    """The relaxation with one more component. None if that adds nothing, or does not fit in the budget."""
    earlier = [each.xi for each in joint.workloads]
    if not joint.solution.evaluated or not _adds_information(model, earlier, component):
        return None
    box = _box_with_new_axis(joint.solution, component, tolerance, budget.cells)
    if box is None:
        return None
    moves = Moves(model, coordinates(model, np.array([*earlier, component.xi])))
    start = Joint((*joint.workloads, component), joint.solution)
    found = _solved_and_widened(start, box, moves, tolerance, budget)
    if found.solution is joint.solution or not found.solution.evaluated:
        return None
    return found


def _single_queues(model: Model) -> list[SingleQueue]:
    """The queues of the most costly classes."""
    classes = np.arange(len(model.classes))
    most_costly = np.argsort(-model.costs, kind="stable")[:_FIRST_CANDIDATES]
    return [SingleQueue(np.where(classes == kind, -1, 0)) for kind in most_costly]


def _merit(trial: Joint, tolerance: float) -> float:
    """The bound, by which trials are ranked. A single queue must beat a set by more than the box's own error."""
    merit = trial.solution.bound
    if isinstance(trial.workloads[-1], SingleQueue):
        merit *= 1 - tolerance
    return float(f"{merit:.6e}")  # Rounding errors must not decide between equals.


def growing_relaxations(model: Model, tolerance: float, budget: Budget) -> Iterator[Joint]:
    """Joint relaxations of one component, two components and so on, each adding the one that raises the bound most.

    δ does not show which that is, so candidates are tried. Those that did best in one round come first in the next.
    """
    most_costly, *others = closed_workloads(model)
    candidates: list[Component] = [*others, *_single_queues(model)]
    joint = single_relaxation(model, most_costly, tolerance)
    most_trials = _FIRST_CANDIDATES
    while True:
        yield joint
        if len(joint.workloads) >= _MOST_SETS:
            return
        bound_before = joint.solution.bound
        trials: list[Joint] = []
        for component in candidates:
            if len(trials) < most_trials and budget.may_continue(joint):
                trial = extended_relaxation(model, joint, component, tolerance, budget)
                if trial is not None:
                    trials.append(trial)
        if not trials:
            return
        joint, *runners_up = sorted(trials, key=lambda trial: -_merit(trial, tolerance))
        if joint.solution.bound < bound_before * (1 - _SETBACK):
            return
        promising = [trial.workloads[-1] for trial in runners_up]
        candidates = promising + [each for each in candidates if each not in (*promising, *joint.workloads)]
        most_trials = _LATER_CANDIDATES
