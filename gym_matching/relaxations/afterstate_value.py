"""A value function of the afterstate, which is the queue q that a decision leaves. It is built from the relaxations.

The basic form is a sum over closed demand sets m:

    h(q) = c·q + Σₘ fₘ Uₘ(ξₘ·q + sₘ) + (ε/2) Σ cᵢqᵢ²

Here Uₘ is E V*(w + arrival) in the relaxation of set m alone, with a weight fₘ and a shift sₘ. There may also be a
table of U, the same function for the joint relaxation of the leading sets. Inside the table's box,

    h(q) = c·q + U(Ξq) + blend × (the rest of the sum, without the sets whose workloads Ξq determines)

Outside the box, `lookahead` uses the sum, plus the square of the distance to the box.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gym_matching.model import Model
from gym_matching.relaxations.closed_sets import closed_workloads
from gym_matching.relaxations.joint.value_table import joint_table
from gym_matching.relaxations.workload import Workload, balance_vector
from gym_matching.support import Array
from gym_matching.support.jit import helper

LEAST_BLEND = 1e-3  # At this blend the sum only breaks ties.
_WEIGHT = 0.02  # Small, because each set's relaxation accounts for the whole cost, which their sum counts many times.
_EPSILON = 0.5  # The default ε, which suits most models.
_TABLE_END = 5  # Each set's table ends below this shifted workload, by which its values are quadratic.


class Terms(NamedTuple):
    """The tables of h, for compiled code."""

    starts: Array  # Set m's values are `values[starts[m] : starts[m + 1]]`, from the workload `lows[m]` up.
    lows: Array
    values: Array
    bends: Array  # Each set's second difference beyond its table.
    fixed: Array  # Whether the joint table's workloads determine each set's.
    frame: Array  # As in `AfterstateValue`.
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
    """The parameters of h. Saved agents store these fields, and rely on the formulas here.

    Attributes:
        sets: The demand sets of the sum, by position.
        weights: Each set's weight fₘ.
        shifts: Each set's shift sₘ.
        epsilon: The weight ε of the squares of the queues.
        blend: The weight of the rest of the sum, inside the box of the joint table.
        fixed: Whether the joint table's coordinates determine each set's workload.
        forms: The matrix Ξ, so that the joint table's coordinates are `forms @ q`. It has no rows if there is no table.
        frame: For each coordinate, the table's least value, its greatest value and its stride.
        joint: The joint table U, flattened.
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
            lowest, _ = workload.exact_values
            levels = np.arange(lowest - np.ceil(shift), _TABLE_END - np.floor(shift))
            tables.append(weight * workload.exact_value(levels + shift))
            lows.append(levels[0])
        return Terms(
            starts=np.cumsum([0, *map(len, tables)]),
            lows=np.array(lows, np.int64),
            values=np.concatenate([[], *tables]),
            bends=self.weights * [each.c_plus / each.delta for each in self.workloads],
            fixed=self.fixed,
            frame=self.frame,
            joint=self.joint,
        )

    def _with_known_workloads(self, workloads: list[Workload]) -> "AfterstateValue":
        """Fill the cache of `workloads`, which are slow to build in a large model."""
        vars(self)["workloads"] = workloads
        return self

    def changed(self, **changes: Array | float) -> "AfterstateValue":
        """A copy on the same sets, with some fields replaced. A single weight or shift applies to every set."""
        fields: dict[str, Any] = dict(changes)  # Each field has its own type, which `replace` cannot check by name.
        for name in ("weights", "shifts"):
            if name in fields:
                fields[name] = fields[name] * np.ones(len(self.sets))
        return replace(self, **fields)._with_known_workloads(self.workloads)

    def without_table(self) -> "AfterstateValue":
        """A copy that is the sum alone."""
        return self.changed(
            blend=0.0,
            fixed=np.zeros_like(self.fixed),
            forms=self.forms[:0],
            frame=self.frame[:, :0].copy(),
            joint=np.zeros(1),
        )

    def extended(self, workloads: list[Workload], weight: float) -> "AfterstateValue":
        """A copy with these sets added to its sum."""
        count = len(workloads)
        copy = replace(
            self,
            sets=self.sets + tuple(each.demand for each in workloads),
            weights=np.r_[self.weights, np.full(count, float(weight))],
            shifts=np.r_[self.shifts, np.zeros(count)],
            fixed=np.r_[self.fixed, np.zeros(count, dtype=bool)],
        )
        return copy._with_known_workloads(self.workloads + workloads)


def summed_afterstate_value(model: Model) -> AfterstateValue:
    """The sum over the model's closed sets, with the default weights and no joint table."""
    workloads = closed_workloads(model)
    count = len(workloads)
    value = AfterstateValue(
        model=model,
        sets=tuple(each.demand for each in workloads),
        weights=np.full(count, _WEIGHT),
        shifts=np.zeros(count),
        epsilon=_EPSILON,
        blend=0.0,
        fixed=np.zeros(count, dtype=bool),
        forms=np.zeros((0, len(model.classes)), np.int64),
        frame=np.zeros((3, 0), np.int64),
        joint=np.zeros(1),
    )
    return value._with_known_workloads(workloads)


def with_joint_table(value: AfterstateValue) -> AfterstateValue:
    """A copy with the model's joint table, if it has one."""
    table = joint_table(value.model)
    if table is None:
        return value
    # The coordinates determine a workload if its ξ lies in the span of their forms and of the balance of the sides.
    basis, _ = np.linalg.qr(np.vstack([table.forms, balance_vector(value.model)]).T)
    fixed = np.array([np.allclose(each.xi, basis @ (each.xi @ basis)) for each in value.workloads])
    return value.changed(fixed=fixed, forms=table.forms, frame=table.frame, joint=table.values)


def standard_afterstate_value(model: Model) -> AfterstateValue:
    """The joint table, and the rest of the sum at weights that suit most models. It needs no simulation."""
    value = with_joint_table(summed_afterstate_value(model))
    return value.changed(blend=LEAST_BLEND if value.fixed.all() else 1.0)
