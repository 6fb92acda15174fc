"""Features and a shaped cost from an `AfterstateValue` h, in place of the paper's ĥ.

Both use the potential Φ(q) = h(q) − c·q, with the joint table extended beyond its box. Saved agents store their
`AfterstateValue` and rely on these formulas. A change needs a new agent format.
"""

import numpy as np

from gym_matching.relaxations.afterstate_value import AfterstateValue
from gym_matching.relaxations.joint.box import Moves
from gym_matching.relaxations.joint.value_table import JointTable
from gym_matching.shaping.workload import FeatureMap
from gym_matching.support import Array

_FEATURED_SETS = 24  # Only this many of the most costly sets get features of their own.


class _Potential:
    """The terms of Φ: one for each set, the joint table, and the squares of the queues with the weight `epsilon`."""

    def __init__(self, value: AfterstateValue) -> None:
        self._value = value
        self._matrix = value.matrix.toarray()
        blend = value.blend if len(value.forms) else 1.0
        self._set_weights = np.where(value.fixed, 0.0, blend)
        self.table = JointTable(value.forms, value.frame, value.joint)
        self.epsilon = blend * value.epsilon

    def project(self, states: Array) -> tuple[Array, Array]:
        """Each state's workloads, and its coordinates in the joint table."""
        sets = len(self._value.sets)
        both = (states @ self._matrix).astype(np.int64)
        return both[:, :sets], both[:, sets:]

    def set_terms(self, workloads: Array) -> Array:
        """Each set's term, as (rows, sets). It is constant below the set's table, and quadratic above it."""
        terms = self._value.terms
        places = terms.starts[:-1] + np.maximum(workloads - terms.lows, 0)
        last = terms.starts[1:] - 1
        beyond = np.maximum(places - last, 0)
        slopes = terms.values[last] - terms.values[last - 1] + terms.bends * (beyond + 1) / 2
        return np.asarray((terms.values[places - beyond] + beyond * slopes) * self._set_weights)

    def table_after(self, coordinates: Array, moves: Array) -> Array:
        """The joint table after each move, as (rows, moves)."""
        rows = len(coordinates)
        move_count, axes = moves.shape
        moved = (coordinates[:, None] + moves).reshape(rows * move_count, axes)
        return self.table(moved).reshape(rows, move_count)


class JointCost:
    """c·Q + E Φ(Q + A) − Φ(X). Like `ShapedCost`, it has the long-run mean of c·Q."""

    def __init__(self, value: AfterstateValue) -> None:
        self.model = value.model
        self._potential = _Potential(value)
        self._up = np.array([workload.up for workload in value.workloads])
        self._down = np.array([workload.down for workload in value.workloads])
        if len(value.forms):
            moves = Moves(self.model, value.forms)
            self._moves: Array = moves.pairs
            self._chances: Array = moves.chances
        else:  # With no table, every arrival makes the one empty move.
            self._moves = np.zeros((1, 0), np.int64)
            self._chances = np.ones(1)

    def _potential_at(self, states: Array) -> Array:
        potential = self._potential
        workloads, coordinates = potential.project(states)
        squares = potential.epsilon / 2 * states**2 @ self.model.costs
        return np.asarray(potential.set_terms(workloads).sum(axis=1) + potential.table(coordinates) + squares)

    def _drift(self, queues: Array) -> Array:
        """E Φ(Q + A) − Φ(Q)."""
        potential = self._potential
        workloads, coordinates = potential.project(queues)
        level = potential.set_terms(workloads)
        rises = potential.set_terms(workloads + 1) - level
        falls = potential.set_terms(workloads - 1) - level
        table = potential.table_after(coordinates, self._moves) @ self._chances - potential.table(coordinates)
        squares = potential.epsilon * (queues + 0.5) @ (self.model.costs * self.model.rates)
        return np.asarray(rises @ self._up + falls @ self._down + table + squares)

    def __call__(self, before: Array, after: Array, closed: Array | bool = True, phase: Array | None = None) -> Array:
        states, queues = np.atleast_2d(before, after)
        change = self._potential_at(queues) - self._potential_at(states)
        end_of_slot = queues @ self.model.costs + self._drift(queues)
        return np.reshape(change + closed * end_of_slot, np.shape(after)[:-1])


class JointFeatures(FeatureMap):
    """`FeatureMap` on the most costly closed sets, and then for each edge how far one match on it lowers h.

    That gain g is in units of the edge's own cost, and is given as tanh(g/2). It is 0 if the match is not feasible.
    """

    def __init__(self, value: AfterstateValue) -> None:
        super().__init__(value.model, value.sets[:_FEATURED_SETS])
        self._potential = _Potential(value)
        # What one match on each edge does to the state, and so to the workloads and the table's coordinates.
        removals = -np.eye(len(self.model.classes))[self.model.ends].sum(axis=1)
        self._workload_rises, self._table_moves = self._potential.project(removals)

    @property
    def signed_limits(self) -> list[float]:
        return super().signed_limits + [1.0] * len(self.model.edges)

    def _gains(self, states: Array) -> Array:
        """The gain g of each edge, as (rows, edges)."""
        potential = self._potential
        costs = self.model.costs
        demand, supply = self.model.ends.T
        workloads, coordinates = potential.project(states)
        rises = (potential.set_terms(workloads + 1) - potential.set_terms(workloads)) @ self._workload_rises.T
        rises += potential.table_after(coordinates, self._table_moves) - potential.table(coordinates)[:, None]
        squares = potential.epsilon * (states - 0.5) * costs
        return np.asarray(1 + (squares[:, demand] + squares[:, supply] - rises) / (costs[demand] + costs[supply]))

    def __call__(self, observations: Array) -> Array:
        demand, supply = self.model.ends.T
        states = np.atleast_2d(observations)[:, : len(self.model.classes)].astype(np.float64)
        feasible = states[:, demand] * states[:, supply] > 0
        edge_features = np.tanh(self._gains(states) / 2) * feasible
        edge_features = edge_features.reshape(*np.shape(observations)[:-1], -1)
        return np.concatenate([super().__call__(observations), edge_features], axis=-1, dtype=np.float32)
