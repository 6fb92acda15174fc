"""Choosing the sets of a joint relaxation, and the size of its box."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gym_matching.model import Model
from gym_matching.relaxations.closed_sets import closed_workloads
from gym_matching.relaxations.joint.box import Box, Moves, coordinates
from gym_matching.relaxations.joint.solver import BoxSolution
from gym_matching.relaxations.workload import Workload
from gym_matching.support import Array

_MOST_SETS = 6
_SETBACK = 0.01  # One more set that lowers the bound by this share has outgrown its box.
_GROWTH = 0.4
_FIRST_CELLS = 50_000  # Within any budget. Where one set needs more, its closed form is the better bound anyway.
_WORTH_CELLS = 0.1  # Once cells run short, a face must hide this much of what the worst does.
_FIRST_CANDIDATES = 24
_LATER_CANDIDATES = 4


@dataclass(eq=False)
class Queue:
    """One class's queue, negated. No match lowers it, so it can stand in the relaxation as a workload does.

    It tells apart classes that have the same neighbours and different costs, which no set's workload can.
    """

    xi: Array
    tau_star = 2.0
    scale = 0.0


class Joint(NamedTuple):
    workloads: tuple[Workload | Queue, ...]
    solution: BoxSolution


class Budget(NamedTuple):
    """`go_on` hears of every solution as it improves. No box has more than `cells`."""

    go_on: Callable[[Joint], bool]
    cells: int


def _stakes(solution: BoxSolution) -> list[Array]:
    """For each axis and place, the share of the cost that a face there might hide.

    A face at distance d with probability p hides a tail of about p·d/4, which costs about d/2 pairs more than it pays.
    """
    law = solution.law()
    box = solution.box
    stakes = []
    for axis, (low, high) in enumerate(zip(box.low, box.high, strict=True)):
        marginal = law.sum(axis=tuple(set(range(law.ndim)) - {axis}))
        places = np.arange(low, high + 1)
        distance = 1 + abs(places - marginal @ places / marginal.sum())
        stakes.append(
            marginal * distance * (1 + distance / 8) * solution.moves.prices.mean() / max(solution.cost, 1e-300)
        )
    return stakes


def _wider(solution: BoxSolution, tolerance: float, cells: int) -> Box | None:
    """Move out the faces that may hide more than the share `tolerance`, the worst first, within `cells`.

    No face moves back in. One that is never visited may be so only because it is too far to be worth cheating at.
    """
    if not solution.evaluated:  # The budget ended before its first policy.
        return None
    box = solution.box
    stakes = np.array([stake[[0, -1]] for stake in _stakes(solution)])
    limits = np.column_stack([box.low, box.high])
    worst = stakes.max()
    for axis, side in zip(*np.unravel_index(np.argsort(-stakes, axis=None), stakes.shape), strict=True):
        if stakes[axis, side] > max(tolerance, worst * _WORTH_CELLS * (box.size > cells / 4)):
            trial = limits.copy()
            trial[axis, side] += (2 * side - 1) * int(2 + _GROWTH * abs(trial[axis, side]))
            limits = trial if Box(*trial.T).size <= cells else limits
    return None if Box(*limits.T).size == box.size else Box(*limits.T)


def _carried(solution: BoxSolution, box: Box) -> Array:
    """A solution's values on another box, which may have one more axis."""
    values = solution.values.reshape(solution.box.shape)
    values = np.where(np.isfinite(values), values, values[np.isfinite(values)].max())
    for axis, (low, high) in enumerate(zip(solution.box.low, solution.box.high, strict=True)):
        values = values.take(np.arange(box.low[axis], box.high[axis] + 1).clip(low, high) - low, axis)
    return np.repeat(values.ravel(), box.size // values.size)


def solved_on(joint: Joint, box: Box, moves: Moves, tolerance: float, budget: Budget) -> Joint:
    joint = Joint(joint.workloads, BoxSolution(moves, box, _carried(joint.solution, box)))
    joint.solution.iterate(tolerance / 2, partial(budget.go_on, joint))
    return joint


def _fitted(joint: Joint, box: Box | None, moves: Moves, tolerance: float, budget: Budget) -> Joint:
    """Solve on `box` from the values of `joint`, and widen it until the faces no longer matter or the budget ends."""
    while box is not None and budget.go_on(joint):
        joint = solved_on(joint, box, moves, tolerance, budget)
        box = _wider(joint.solution, tolerance, budget.cells)
    return joint


def refined(joint: Joint, tolerance: float, budget: Budget) -> Joint:
    joint.solution.iterate(tolerance / 2, partial(budget.go_on, joint))
    return _fitted(joint, _wider(joint.solution, tolerance, budget.cells), joint.solution.moves, tolerance, budget)


def first(model: Model, workload: Workload, tolerance: float) -> Joint:
    moves = Moves(model, workload.xi[None])
    ends = np.array([[-2 * workload.tau_star - 3], [workload.scale * np.log(20 / tolerance) + 3]])
    box = Box(*ends * min(1.0, (_FIRST_CELLS - 1) / np.ptp(ends)))
    start = BoxSolution(moves, box, workload.value(np.arange(box.low[0], box.high[0] + 1)))
    start.iterate(tolerance / 2, lambda: True)
    return Joint((workload,), start)


def _rank(model: Model, *xis: Array) -> int:
    """How many of these workloads are free to differ, in a balanced state."""
    balance = np.where(np.arange(len(model.classes)) < len(model.demand), 1, -1)
    return int(np.linalg.matrix_rank(np.vstack([*xis, balance]))) - 1


def extended(model: Model, joint: Joint, workload: Workload | Queue, tolerance: float, budget: Budget) -> Joint | None:
    """With one more set. None if it tells nothing new, or its box would be too large."""
    xis = np.array([each.xi for each in (*joint.workloads, workload)])
    if not joint.solution.evaluated or _rank(model, *xis) < len(xis):
        return None
    for other in closed_workloads(model)[:_FIRST_CANDIDATES] if isinstance(workload, Queue) else ():
        if _rank(model, *xis[:-1], other.xi) == _rank(model, *xis, other.xi) == len(xis):  # That set says the same.
            return None
    # Each axis starts with the part that is most used, cut further until the new axis has room.
    stakes = _stakes(joint.solution)
    earlier = joint.solution.box
    for least in tolerance * 4.0 ** np.arange(8):
        used = np.array([np.flatnonzero(stake >= min(least, stake.max()))[[0, -1]] for stake in stakes]).T + earlier.low
        box = Box(np.r_[used[0], -2 - workload.tau_star], np.r_[used[1], 2 + workload.scale])
        if box.size <= budget.cells / 2:
            moves = Moves(model, coordinates(model, xis))
            found = _fitted(Joint((*joint.workloads, workload), joint.solution), box, moves, tolerance, budget)
            return found if found.solution is not joint.solution and found.solution.evaluated else None
    return None


def growing(model: Model, tolerance: float, budget: Budget) -> Iterator[Joint]:
    """Joint relaxations of one set, two sets and so on, each adding the set that raises the bound most.

    δ does not say which that is, so sets are tried. What one added last time says which to try again.
    """

    def merit(trial: Joint) -> float:
        """A single queue must add more than a set does, by more than the box's own error."""
        return float(f"{trial.solution.bound * (1 - tolerance * isinstance(trial.workloads[-1], Queue)):.6e}")

    best, *others = closed_workloads(model)
    dear = np.argsort(-model.costs, kind="stable")[:_FIRST_CANDIDATES]
    candidates: list[Workload | Queue] = [*others, *(Queue(-1 * (np.arange(len(model.classes)) == i)) for i in dear)]
    joint = first(model, best, tolerance)
    tried = _FIRST_CANDIDATES
    while True:
        yield joint
        trials: list[Joint] = []
        before = joint.solution.bound
        for workload in candidates if len(joint.workloads) < _MOST_SETS else ():
            if (
                len(trials) < tried
                and budget.go_on(joint)
                and (found := extended(model, joint, workload, tolerance, budget))
            ):
                trials.append(found)
        if not trials:
            return
        joint, *rest = sorted(trials, key=lambda trial: -merit(trial))
        if joint.solution.bound < before * (1 - _SETBACK):
            return
        ahead = [each.workloads[-1] for each in rest]
        candidates = ahead + [each for each in candidates if each not in (*ahead, *joint.workloads)]
        tried = _LATER_CANDIDATES
