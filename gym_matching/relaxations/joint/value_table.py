"""A joint relaxation found with a fixed amount of work, so that tables and policies are the same on any machine."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gym_matching.model import Model
from gym_matching.relaxations.closed_sets import closed_workloads
from gym_matching.relaxations.joint.box import Box
from gym_matching.relaxations.joint.growth import Budget, Joint, Queue, growing, refined, solved_on
from gym_matching.relaxations.workload import Workload
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit
from gym_matching.support.threads import serial_algebra

LOW, HIGH, STRIDES = range(3)
"""The rows of a `frame`."""

# For each stage. That is a second or so.
_CELLS = 60_000
_WORK = 20_000_000
_SEARCH_TOLERANCE = 3e-3
_TOLERANCE = 3e-5
# A face can hide twenty times its stake. A small box is cheap to widen, and then does not lose for that alone.
_SMALL_BOX = 3_000
_SECOND_TOLERANCE = 2e-4
# Near a face the relaxation may cheat, and its values are no guide.
_MARGIN_CELLS = 2
_MARGIN_SHARE = 0.15


@helper
def table_value(values: Array, frame: Array, coordinates: Array) -> float:
    """Beyond the table, the values go on at the slope of the nearest cell."""
    cell = 0
    for axis in range(len(coordinates)):
        cell += (min(max(coordinates[axis], frame[LOW, axis]), frame[HIGH, axis]) - frame[LOW, axis]) * frame[
            STRIDES, axis
        ]
    value = values[np.uint64(cell)]
    for axis in range(len(coordinates)):
        if coordinates[axis] > frame[HIGH, axis]:
            value += (coordinates[axis] - frame[HIGH, axis]) * (values[cell] - values[cell - frame[STRIDES, axis]])
        elif coordinates[axis] < frame[LOW, axis]:
            value += (frame[LOW, axis] - coordinates[axis]) * (values[cell] - values[cell + frame[STRIDES, axis]])
    return value


@jit
def _table_values(values: Array, frame: Array, coordinates: Array, found: Array) -> None:
    for row in range(len(found)):
        found[row] = table_value(values, frame, coordinates[row])


class JointTable(NamedTuple):
    """E V*(w + arrival) over a box of the coordinates `forms @ q`, flattened."""

    forms: Array
    frame: Array
    values: Array

    def __call__(self, coordinates: Array) -> Array:
        _table_values(
            self.values, self.frame, np.ascontiguousarray(coordinates, np.int64), found := np.empty(len(coordinates))
        )
        return found


class Standard(NamedTuple):
    joint: Joint
    workloads: tuple[Workload | Queue, ...]  # Of the best bound that was met on the way.
    bound: float


class _Meter:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._done = 0
        self.best: tuple[tuple[Workload | Queue, ...], float] = (), -np.inf

    def budget(self) -> Budget:
        limit = self._done + _WORK

        def go_on(joint: Joint) -> bool:
            self.best = max(self.best, (joint.workloads, joint.solution.bound), key=lambda pair: pair[1])
            self._done += joint.solution.take_work() + self._model.joint.size // 10
            return self._done < limit

        return Budget(go_on, _CELLS)


def _promise(joint: Joint) -> float:
    """For a policy, a near tie goes to more sets and to fewer single queues, whose cost c·q already shows."""
    sets = sum(isinstance(each, Workload) for each in joint.workloads)
    return joint.solution.bound * (1 + 2 * _SEARCH_TOLERANCE) ** (2 * sets - len(joint.workloads))


@lru_cache(maxsize=2)
def standard_joint(model: Model) -> Standard:
    meter = _Meter(model)
    with serial_algebra():
        joints = list(growing(model, _SEARCH_TOLERANCE, meter.budget()))
        small = [each for each in joints[1:-1] if each.solution.box.size <= _SMALL_BOX]
        budget = meter.budget()
        best = max(joints + [refined(each, _SECOND_TOLERANCE, budget) for each in small], key=_promise)
        finer = refined(best, _TOLERANCE, meter.budget())
    return Standard(
        finer if finer.solution.bound >= best.solution.bound * (1 - _SEARCH_TOLERANCE) else best, *meter.best
    )


@lru_cache(maxsize=4)
def joint_table(model: Model) -> JointTable | None:
    """None for a complete graph."""
    if not closed_workloads(model):
        return None
    joint = standard_joint(model).joint
    trusted = joint.solution.box
    low, high = ((1 + _MARGIN_SHARE) * side + _MARGIN_CELLS * np.sign(side) for side in (trusted.low, trusted.high))
    box = Box(low, high)
    with serial_algebra():
        solution = solved_on(joint, box, joint.solution.moves, _TOLERANCE, _Meter(model).budget()).solution
    kept = Box(trusted.low + 1, trusted.high - 1)
    values = solution.expected(np.arange(box.size)).reshape(box.shape)
    values = values[tuple(map(slice, kept.low - box.low, kept.high - box.low + 1))]
    return JointTable(solution.moves.forms, np.array([kept.low, kept.high, kept.strides]), values.flatten())
