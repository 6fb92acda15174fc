"""A value function of the queue that a decision leaves, built from the relaxations. The sum is

    h(q) = c·q + Σₘ fₘ Uₘ(ξₘ·q + sₘ) + (ε/2) Σ cᵢqᵢ²

where Uₘ is E V*(w + arrival) of one closed set alone, with a weight fₘ and a shift sₘ. A guide may also have U, the
same for the joint relaxation of the leading sets. Inside its box it then takes over:

    h(q) = c·q + U(Ξq) + blend × (the rest of the sum, without the sets whose workloads Ξq fixes)

Outside the box, `lookahead` adds to the sum the square of the distance back to it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gym_matching.model import Model
from gym_matching.relaxations.closed_sets import closed_workloads
from gym_matching.relaxations.joint.value_table import joint_table
from gym_matching.relaxations.workload import Workload
from gym_matching.support import Array
from gym_matching.support.jit import helper

LEAST_BLEND = 1e-3
"""It only breaks ties."""
# Each set's own relaxation has the whole cost to itself, so their sum counts it many times over.
_WEIGHT = 0.02
_EPSILON = 0.5


class Terms(NamedTuple):
    """The tables of h, for compiled code."""

    starts: Array  # Set m's values are `values[starts[m] : starts[m + 1]]`, from the workload `lows[m]` up.
    lows: Array
    values: Array
    bends: Array  # The second difference with which they go on.
    fixed: Array  # Whether the joint table's workloads fix each set's.
    frame: Array
    joint: Array


@helper
def rise(terms: Terms, m: int, w: int) -> float:
    """What one more unit of workload adds to set m's term."""
    place = terms.starts[m] + w - terms.lows[m]
    last = terms.starts[m + 1] - 2
    if place < terms.starts[m]:
        return 0.0
    known = np.uint64(min(place, last))
    return terms.values[known + np.uint64(1)] - terms.values[known] + terms.bends[m] * max(place - last, 0)


@dataclass(frozen=True, eq=False)
class AfterstateValue:
    """Saved agents store these fields, and rely on the formulas here.

    Attributes:
        sets: The demand sets of the sum, by position. `weights`, `shifts` and `fixed` go with them.
        forms: The coordinates of the joint table are `forms @ q`. It has no rows where there is no table.
        frame: For each coordinate, the table's least and greatest, and its stride.
    """

    model: Model
    sets: tuple[tuple[int, ...], ...]
    weights: Array
    shifts: Array
    epsilon: float
    blend: float
    fixed: Array
    forms: Array
    frame: Array
    joint: Array

    @cached_property
    def workloads(self) -> list[Workload]:
        return [Workload(self.model, demand) for demand in self.sets]

    @cached_property
    def matrix(self) -> csr_array:
        """A state's workloads and then its coordinates are `state @ matrix`."""
        return csr_array(np.vstack([*(each.xi for each in self.workloads), self.forms]).T)

    @cached_property
    def terms(self) -> Terms:
        tables = []
        lows = []
        for workload, weight, shift in zip(self.workloads, self.weights, self.shifts, strict=True):
            places = np.arange(workload.exact_values[0] - np.ceil(shift), 5 - np.floor(shift))
            tables.append(weight * workload.exact_value(places + shift))
            lows.append(places[0])
        bends = self.weights * [each.c_plus / each.delta for each in self.workloads]
        starts = np.cumsum([0, *map(len, tables)])
        values = np.concatenate([[], *tables])
        return Terms(starts, np.array(lows, np.int64), values, bends, self.fixed, self.frame, self.joint)

    def changed(self, **fields: Any) -> "AfterstateValue":
        """Another guide on the same sets. A single weight or shift stands for all."""
        fields |= {name: fields[name] * np.ones(len(self.sets)) for name in fields.keys() & {"weights", "shifts"}}
        other = replace(self, **fields)
        vars(other)["workloads"] = self.workloads
        return other

    def without_table(self) -> "AfterstateValue":
        empty = {"forms": self.forms[:0], "frame": self.frame[:, :0].copy(), "joint": np.zeros(1)}
        return self.changed(**empty, fixed=np.zeros_like(self.fixed), blend=0.0)

    def extended(self, workloads: list[Workload], weight: float) -> "AfterstateValue":
        """Another guide, with these sets in its sum too."""
        zeros = np.zeros(len(workloads))
        other = replace(
            self,
            sets=self.sets + tuple(each.demand for each in workloads),
            weights=np.r_[self.weights, zeros + weight],
            shifts=np.r_[self.shifts, zeros],
            fixed=np.r_[self.fixed, zeros > 0],
        )
        vars(other)["workloads"] = self.workloads + workloads
        return other


def summed_afterstate_value(model: Model) -> AfterstateValue:
    workloads = closed_workloads(model)
    nothing = np.zeros((0, len(model.classes)), np.int64)
    ones = np.ones(len(workloads))
    frame = np.zeros((3, 0), np.int64)
    guide = AfterstateValue(
        model,
        tuple(each.demand for each in workloads),
        _WEIGHT * ones,
        0 * ones,
        _EPSILON,
        0.0,
        ones < 0,
        nothing,
        frame,
        np.zeros(1),
    )
    vars(guide)["workloads"] = workloads
    return guide


def with_joint_table(guide: AfterstateValue) -> AfterstateValue:
    if (found := joint_table(guide.model)) is None:
        return guide
    balance = np.where(np.arange(len(guide.model.classes)) < len(guide.model.demand), 1, -1)
    span = np.linalg.qr(np.vstack([found.forms, balance]).T)[0]
    fixed = np.array([np.allclose(each.xi, span @ (each.xi @ span)) for each in guide.workloads])
    return guide.changed(fixed=fixed, forms=found.forms, frame=found.frame, joint=found.values)


def standard_afterstate_value(model: Model) -> AfterstateValue:
    """With no simulation: the joint table, and the rest of the sum at weights that suit most models."""
    guide = with_joint_table(summed_afterstate_value(model))
    return guide.changed(blend=LEAST_BLEND if guide.fixed.all() else 1.0)
