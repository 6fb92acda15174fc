"""A joint relaxation found with a fixed amount of work, so that tables and policies are the same on any machine."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gym_matching.model import Model
from gym_matching.relaxations.closed_sets import closed_workloads
from gym_matching.relaxations.joint.box import Box
from gym_matching.relaxations.joint.growth import Budget, Component, Joint, growing_relaxations, refined, solved_on
from gym_matching.relaxations.workload import Workload
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit
from gym_matching.support.threads import single_threaded_blas

# The rows of a `frame`, which has a column for each coordinate of a table.
LOW = 0
HIGH = 1
STRIDES = 2

# The budget of each stage, which then takes about a second.
_CELLS = 60_000
_WORK = 20_000_000
_SEARCH_TOLERANCE = 3e-3  # Enough to rank the choices of workloads.
_FINAL_TOLERANCE = 3e-5  # For the choice that is kept.
# A face's true error can be twenty times the estimate. A small box is cheap to widen, so before the choice is made it
# is refined to this tolerance, and does not lose for that reason alone.
_SMALL_BOX = 3_000
_SMALL_BOX_TOLERANCE = 2e-4
# Values near a face are distorted by truncation. So the table is cut from a box that is wider by this share and this
# many cells.
_MARGIN_SHARE = 0.15
_MARGIN_CELLS = 2


@helper
def table_value(values: Array, frame: Array, coordinates: Array) -> float:
    """The table's value at these coordinates. Beyond the table, it is extended linearly from the nearest cell."""
    cell = 0
    for axis in range(len(coordinates)):
        nearest = min(max(coordinates[axis], frame[LOW, axis]), frame[HIGH, axis])
        cell += (nearest - frame[LOW, axis]) * frame[STRIDES, axis]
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
        found = np.empty(len(coordinates))
        _table_values(self.values, self.frame, np.ascontiguousarray(coordinates, np.int64), found)
        return found


class StandardJoint(NamedTuple):
    """The result of the search of fixed work."""

    joint: Joint  # The relaxation that is best for a policy.
    bound: float  # The best bound on the mean of c·Q that any relaxation gave on the way.
    bound_components: tuple[Component, ...]  # The components of that relaxation.


class _WorkMeter:
    """Counts the work of a search, and records its best bound."""

    def __init__(self, model: Model) -> None:
        self._overhead = model.joint.size // 10  # Counted for each step, since setting up a large model takes time.
        self._done = 0
        self.best_bound = -np.inf
        self.best_components: tuple[Component, ...] = ()

    def budget(self) -> Budget:
        """The budget of one more stage."""
        limit = self._done + _WORK

        def may_continue(joint: Joint) -> bool:
            if joint.solution.bound > self.best_bound:
                self.best_bound = joint.solution.bound
                self.best_components = joint.workloads
            self._done += joint.solution.take_work() + self._overhead
            return self._done < limit

        return Budget(may_continue, _CELLS)


def _merit_for_a_policy(joint: Joint) -> float:
    """The bound, but a near tie goes to more sets and to fewer single queues, whose cost c·q already shows."""
    sets = sum(isinstance(each, Workload) for each in joint.workloads)
    queues = len(joint.workloads) - sets
    return joint.solution.bound * (1 + 2 * _SEARCH_TOLERANCE) ** (sets - queues)


@lru_cache(maxsize=2)
def standard_joint(model: Model) -> StandardJoint:
    """Search in three stages: grow the relaxations, refine those with small boxes, and refine the best."""
    meter = _WorkMeter(model)
    with single_threaded_blas():
        joints = list(growing_relaxations(model, _SEARCH_TOLERANCE, meter.budget()))
        small = [each for each in joints[1:-1] if each.solution.box.size <= _SMALL_BOX]
        budget = meter.budget()
        joints += [refined(each, _SMALL_BOX_TOLERANCE, budget) for each in small]
        best = max(joints, key=_merit_for_a_policy)
        finer = refined(best, _FINAL_TOLERANCE, meter.budget())
    # The budget may have ended before the wider box was solved.
    if finer.solution.bound >= best.solution.bound * (1 - _SEARCH_TOLERANCE):
        best = finer
    return StandardJoint(best, meter.best_bound, meter.best_components)


def _with_margin(limits: Array) -> Array:
    return np.asarray((1 + _MARGIN_SHARE) * limits + _MARGIN_CELLS * np.sign(limits))


@lru_cache(maxsize=4)
def joint_table(model: Model) -> JointTable | None:
    """The table of the model's standard joint relaxation. A complete graph has none."""
    if not closed_workloads(model):
        return None
    joint = standard_joint(model).joint
    box = joint.solution.box
    wider = Box(_with_margin(box.low), _with_margin(box.high))
    with single_threaded_blas():
        solution = solved_on(joint, wider, joint.solution.moves, _FINAL_TOLERANCE, _WorkMeter(model).budget()).solution
    kept = Box(box.low + 1, box.high - 1)
    values = solution.expected(np.arange(wider.size)).reshape(wider.shape)
    window = tuple(map(slice, kept.low - wider.low, kept.high - wider.low + 1))
    return JointTable(solution.moves.forms, np.array([kept.low, kept.high, kept.strides]), values[window].flatten())
