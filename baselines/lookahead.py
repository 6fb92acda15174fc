"""Leave the queue that the relaxations value least."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gym_matching.errors import PolicyError
from gym_matching.lookup import ModelLike, as_slotted_model
from gym_matching.model import Model
from gym_matching.policy.compiled import CompiledPolicy, Rule, StateRule
from gym_matching.relaxations.afterstate_value import AfterstateValue, Terms, rise
from gym_matching.relaxations.closed_sets import closed_workloads
from gym_matching.relaxations.joint.value_table import HIGH, LOW, table_value
from gym_matching.support import Array
from gym_matching.support.jit import helper

from .calibration import calibrated

# With this many that fit, all matchings are tried, or all of two edges at a time.
_FEW_EDGES = 4
_SOME_EDGES = 16
_TIE = 1e-9
_JOINT, _SUM, _OVERLOADED = range(3)


class _Lists(NamedTuple):
    """The rows of a sparse matrix."""

    starts: Array
    columns: Array
    entries: Array


class _Walk(NamedTuple):
    terms: Terms
    by_class: _Lists  # The workloads and coordinates that an item counts in.
    by_edge: _Lists  # Those that a match moves.
    ends: Array
    costs: Array
    settings: Array  # ε, the blend, the tie, the total above which only the sum of squares counts, and the pull.
    counted: Array  # The state that `w` belongs to.
    w: Array
    rows: Array  # The edges that fit, the path that is being tried, and the best path.
    changes: Array  # The change in h along the path, less the joint term.


@helper
def _shift(x: Array, edge: int, by: int, walk: _Walk) -> None:
    x[np.uint64(walk.ends[edge, 0])] -= by
    x[np.uint64(walk.ends[edge, 1])] -= by
    for k in range(walk.by_edge.starts[edge], walk.by_edge.starts[edge + 1]):
        walk.w[np.uint64(walk.by_edge.columns[np.uint64(k)])] += by * walk.by_edge.entries[np.uint64(k)]


@helper
def _change(x: Array, edge: int, regime: int, walk: _Walk) -> float:
    """What one match does to h, apart from the joint term."""
    d = np.uint64(walk.ends[edge, 0])
    s = np.uint64(walk.ends[edge, 1])
    squares = walk.costs[d] * (x[d] - 0.5) + walk.costs[s] * (x[s] - 0.5)
    if regime == _OVERLOADED:
        return -squares
    rest = -walk.settings[0] * squares
    for k in range(walk.by_edge.starts[edge], walk.by_edge.starts[edge + 1]):
        m = np.uint64(walk.by_edge.columns[np.uint64(k)])
        if m < len(walk.terms.fixed) and not (regime == _JOINT and walk.terms.fixed[m]):
            rest += rise(walk.terms, int(m), walk.w[m])
    return rest * (walk.settings[1] if regime == _JOINT else 1.0) - (walk.costs[d] + walk.costs[s])


@helper
def _joint_term(regime: int, walk: _Walk) -> float:
    """The table's value or, outside its box, a pull back towards it."""
    frame = walk.terms.frame
    coordinates = walk.w[len(walk.terms.fixed) :]
    pull = 0.0
    if regime == _JOINT:
        return table_value(walk.terms.joint, frame, coordinates)
    for axis in range(len(coordinates) if regime == _SUM else 0):
        pull += max(frame[LOW, axis] - coordinates[axis], coordinates[axis] - frame[HIGH, axis], 0) ** 2
    return pull * walk.settings[4]


@helper
def _best_path(x: Array, count: int, most: int, regime: int, walk: _Walk) -> int:
    """Try every matching of up to `most` of the edges that fit. Returns the size of the one that lowers h most."""
    fitting = walk.rows[0]
    path = walk.rows[1]
    best_path = walk.rows[2]
    changes = walk.changes
    best = _joint_term(regime, walk)
    size = 0
    depth = 0
    row = 0
    while depth > 0 or row < count:
        if row == count or depth == most:
            depth -= 1
            row = path[depth] + 1
            _shift(x, fitting[row - 1], -1, walk)
        elif x[walk.ends[fitting[row], 0]] > 0 and x[walk.ends[fitting[row], 1]] > 0:
            path[depth] = row
            changes[depth + 1] = changes[depth] + _change(x, fitting[row], regime, walk)
            depth += 1
            _shift(x, fitting[row], 1, walk)
            value = changes[depth] + _joint_term(regime, walk)
            if value < best - walk.settings[2]:
                best = value
                size = depth
                for k in range(depth):
                    best_path[k] = fitting[path[k]]
        else:
            row += 1
    return size


@helper
def _regime(x: Array, walk: _Walk) -> int:
    """Bring the workloads up to date with x, and say which form of h applies."""
    total = 0
    frame = walk.terms.frame
    coordinates = walk.w[len(walk.terms.fixed) :]
    for i in range(len(x)):
        total += x[i]
        for k in range(walk.by_class.starts[i], walk.by_class.starts[i + 1] if x[i] != walk.counted[i] else 0):
            walk.w[walk.by_class.columns[k]] += walk.by_class.entries[k] * (x[i] - walk.counted[i])
        walk.counted[i] = x[i]
    trusted = len(coordinates) > 0
    for axis in range(len(coordinates)):
        trusted &= frame[LOW, axis] <= coordinates[axis] <= frame[HIGH, axis]
    return _OVERLOADED if total > walk.settings[3] else _JOINT if trusted else _SUM


@helper
def _match(x: Array, chosen: Array, walk: _Walk) -> int:
    regime = _regime(x, walk)
    count = 0
    matched = 0
    for edge in range(len(walk.ends)):
        walk.rows[0, count] = edge
        count += (x[np.uint64(walk.ends[edge, 0])] > 0) & (x[np.uint64(walk.ends[edge, 1])] > 0)
    while count and matched < len(chosen):
        most = min(len(chosen) - matched, 4 if count <= _FEW_EDGES else 2 if count <= _SOME_EDGES else 1)
        size = _best_path(x, count, most, regime, walk)
        for edge in walk.rows[2, :size]:
            _shift(x, edge, 1, walk)
            for i in walk.ends[edge]:
                walk.counted[i] -= 1
            chosen[matched] = edge
            matched = matched + 1
        if size < most:
            break
    return matched


def usual_range(model: Model) -> int:
    """A number of pairs that a sound policy passes in fewer than e⁻²⁰ of slots."""
    return (
        math.ceil(20 * max((each.scale for each in closed_workloads(model)), default=0)) + 20 + 2 * len(model.classes)
    )


def _lists(matrix: csr_array) -> _Lists:
    matrix.eliminate_zeros()
    return _Lists(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)


class AfterstateGreedy(CompiledPolicy):
    """Match while the h of `guide` falls. Above `most_pairs`, lower Σ cᵢqᵢ² alone, which drains any overload."""

    def __init__(self, guide: AfterstateValue, most_pairs: int | None = None) -> None:
        super().__init__(guide.model)
        self.guide = guide
        self.most_pairs = most_pairs or usual_range(guide.model)
        ends = self.model.ends
        self._lists = (
            _lists(guide.matrix.copy()),
            _lists(csr_array(-(guide.matrix[ends[:, 0]] + guide.matrix[ends[:, 1]]))),
        )

    def rule(self) -> Rule:
        graph = self.model.graph
        costs = self.model.costs
        settings = np.array(
            [self.guide.epsilon, self.guide.blend, _TIE * costs.min(), 2 * self.most_pairs, 2 * costs.max()]
        )
        counted = np.zeros(len(costs), np.int64)
        w = np.zeros(self.guide.matrix.shape[1], np.int64)
        scratch = np.empty((3, len(graph.edges) + 4), np.int64), np.zeros(5)
        walk = _Walk(self.guide.terms, *self._lists, graph.ends, costs, settings, counted, w, *scratch)
        return StateRule(graph, _match, walk)


class Lookahead(AfterstateGreedy):
    """Pick the matching u that minimises h(x − u), for the h of `workload/guide.py`.

    Args:
        weight, epsilon: f and ε of h. By default, short simulations on fixed arrivals choose them.
    """

    name = "lookahead"

    def __init__(self, model: ModelLike, weight: float | None = None, epsilon: float | None = None) -> None:
        given: dict[str, Any] = {"weight": weight, "epsilon": epsilon}
        for name, value in given.items():
            if value is not None and (not isinstance(value, Real) or not 0 <= float(value) < math.inf):
                raise PolicyError(f"{name} must be a finite number, zero or more, not {value!r}.")
        CompiledPolicy.__init__(self, as_slotted_model(model, "lookahead", "greedy, longest or lp"))
        chosen = {"weights": weight, "epsilon": epsilon}
        super().__init__(
            calibrated(self.model, AfterstateGreedy).changed(**{k: v for k, v in chosen.items() if v is not None})
        )
