"""Features and a shaped cost from a `AfterstateValue`, in place of the paper's ĥ.

Saved agents store their guide and rely on these formulas. A change needs a new agent format.
"""

import numpy as np

from gym_matching.relaxations.afterstate_value import AfterstateValue
from gym_matching.relaxations.joint.box import Moves
from gym_matching.relaxations.joint.value_table import JointTable
from gym_matching.shaping.workload import FeatureMap
from gym_matching.support import Array

_FEATURED_SETS = 24


class _Potential:
    """Φ = h − c·q, with the joint table everywhere."""

    def __init__(self, guide: AfterstateValue) -> None:
        self.guide = guide
        self.model = guide.model
        self.count = len(guide.sets)
        self.matrix = guide.matrix.toarray()
        self.table = JointTable(guide.forms, guide.frame, guide.joint)
        blend = guide.blend if len(guide.forms) else 1.0
        self.shares = blend * ~guide.fixed
        self.epsilon = blend * guide.epsilon

    def singles(self, workloads: Array) -> Array:
        terms = self.guide.terms
        places = terms.starts[:-1] + np.maximum(workloads - terms.lows, 0)
        last = terms.starts[1:] - 1
        beyond = np.maximum(places - last, 0)
        slopes = terms.values[last] - terms.values[last - 1] + terms.bends * (beyond + 1) / 2
        return np.asarray((terms.values[places - beyond] + beyond * slopes) * self.shares)

    def split(self, states: Array) -> tuple[Array, Array]:
        both = (states @ self.matrix).astype(np.int64)
        return both[:, : self.count], both[:, self.count :]

    def around(self, coordinates: Array, moves: Array) -> Array:
        """The joint table after each move, as (rows, moves)."""
        shape = len(coordinates), len(moves)
        return self.table((coordinates[:, None] + moves).reshape(shape[0] * shape[1], moves.shape[1])).reshape(shape)


class JointCost(_Potential):
    """c·Q + E Φ(Q + A) − Φ(X). Like `ShapedCost`, it has the long-run mean of c·Q."""

    def __init__(self, guide: AfterstateValue) -> None:
        super().__init__(guide)
        moves = Moves(self.model, guide.forms) if len(guide.forms) else None
        self._moves: Array = moves.pairs if moves else np.zeros((1, 0), np.int64)
        self._chances: Array = moves.chances if moves else np.ones(1)
        self._up, self._down = (np.array([getattr(each, name) for each in guide.workloads]) for name in ("up", "down"))

    def _value(self, states: Array) -> Array:
        workloads, coordinates = self.split(states)
        return (
            self.singles(workloads).sum(axis=1)
            + self.table(coordinates)
            + self.epsilon / 2 * states**2 @ self.model.costs
        )

    def _drift(self, queues: Array) -> Array:
        """E Φ(Q + A) − Φ(Q)."""
        workloads, coordinates = self.split(queues)
        down, level, up = (self.singles(workloads + move) for move in (-1, 0, 1))
        joint = self.around(coordinates, self._moves) @ self._chances - self.table(coordinates)
        squares = self.epsilon * (queues + 0.5) @ (self.model.costs * self.model.rates)
        return np.asarray((up - level) @ self._up + (down - level) @ self._down + joint + squares)

    def __call__(self, before: Array, after: Array, closed: Array | bool = True, phase: Array | None = None) -> Array:
        states, queues = np.atleast_2d(before, after)
        cost = self._value(queues) - self._value(states) + closed * (queues @ self.model.costs + self._drift(queues))
        return np.reshape(cost, np.shape(after)[:-1])


class JointFeatures(FeatureMap):
    """`FeatureMap` on the dearest closed sets, and then for each edge how far one match on it lowers h.

    That gain g is in units of the edge's own cost, and is given as tanh(g/2). It is 0 for an edge that does not fit.
    """

    def __init__(self, guide: AfterstateValue) -> None:
        super().__init__(guide.model, guide.sets[:_FEATURED_SETS])
        self._potential = _Potential(guide)
        self._idled, self._moved = self._potential.split(-np.eye(len(self.model.classes))[self.model.ends].sum(axis=1))

    @property
    def signed_limits(self) -> list[float]:
        return super().signed_limits + [1.0] * len(self.model.edges)

    def __call__(self, observations: Array) -> Array:
        potential = self._potential
        model = self.model
        (demand, supply) = self.model.ends.T
        states = np.atleast_2d(observations)[:, : len(model.classes)].astype(np.float64)
        (workloads, coordinates) = potential.split(states)
        prices = model.costs[demand] + model.costs[supply]
        rise = (potential.singles(workloads + 1) - potential.singles(workloads)) @ self._idled.T
        rise += potential.around(coordinates, self._moved) - potential.table(coordinates)[:, None]
        squares = potential.epsilon * (states - 0.5) * model.costs
        gains = 1 + (squares[:, demand] + squares[:, supply] - rise) / prices
        gains = np.tanh(gains / 2) * (states[:, demand] * states[:, supply] > 0)
        own = gains.reshape(*np.shape(observations)[:-1], -1)
        return np.concatenate([super().__call__(observations), own], axis=-1, dtype=np.float32)
