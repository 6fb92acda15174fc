"""Stability in a market with no sides.

The patient classes, which never abandon, must be served exactly: A f = λ on them, and A f ≤ λ on the others,
for flows f ≥ 0. To correct random fluctuations in every direction, their rates must lie strictly inside what such
flows can serve. That holds if and only if some flow uses every edge and leaves some of every impatient class, and the
edges can move the patient queues in every direction.
Where impatient classes must meet in one edge, this condition is only necessary.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from gym_matching.errors import ModelError
from gym_matching.model.graph import Graph
from gym_matching.model.stability.patient import least_margin
from gym_matching.support import Array
from gym_matching.support.text import braces

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_ROUNDING = 1e-9  # A slack or an eigenvalue below this counts as zero.
_TRIED = 20  # This many of the commonest classes each get a program of their own, to find the margin.


def _largest_slack(uses: sparse.csr_array, stays: Array, along: Array) -> "OptimizeResult":
    """The largest t for which flows can serve 1 − t × `along` of each class's rate, or at most that if it may leave."""
    from scipy.optimize import linprog  # Slow to import.

    rows = sparse.hstack([uses, along[:, None]], format="csr")
    flows = uses.shape[1]
    return linprog(
        np.r_[np.zeros(flows), -1],
        A_eq=rows[np.flatnonzero(stays)],
        b_eq=np.ones(stays.sum()),
        A_ub=rows[np.flatnonzero(~stays)],
        b_ub=np.ones((~stays).sum()),
        bounds=[(0, None)] * flows + [(None, 1 / _ROUNDING)],
    )


def _instability_error(names: Array, cause: str) -> ModelError:
    return ModelError(
        f"No policy is stable: {braces(names)} never leaves, and {cause}. "
        "Give it a patience, change a rate, or add an edge."
    )


def _margin(graph: Graph, rates: Array, patience: Array) -> float:
    arriving = rates > 0
    # A match needs all its classes to arrive, and at most one of its items can be one that cannot wait.
    all_arrive = graph.incidence @ ~arriving == 0
    can_meet = graph.incidence @ (patience == 0) <= 1
    usable = all_arrive & can_meet
    taken = sparse.csr_array(graph.incidence[np.flatnonzero(usable)][:, np.flatnonzero(arriving)].T, dtype=float)
    stays = np.isinf(patience[arriving])
    own = rates[arriving]
    names = np.array(graph.classes, object)[arriving][stays]
    if not stays.any():
        return math.inf
    patient = taken[np.flatnonzero(stays)]
    alone = patient.sum(axis=1) == 0
    if alone.any():
        raise _instability_error(names[alone], "has no edge on which a match is ever feasible")
    # Each flow counts in the rate of its rarest class, and each class in its own, so that rare ones weigh as much.
    rarest = rates[graph.ends[usable]].min(axis=1)
    uses = sparse.csr_array(sparse.diags_array(1 / own) @ taken @ sparse.diags_array(rarest))
    eigenvalues, directions = np.linalg.eigh((patient @ patient.T).toarray())
    inside = _largest_slack(uses, stays, uses.sum(axis=1) + ~stays)
    if inside.success and -inside.fun <= _ROUNDING:
        shadow = inside.eqlin.marginals
        raise _instability_error(
            names[shadow > _ROUNDING * abs(shadow).max()], "arrives at least as fast as its edges can take it"
        )
    if eigenvalues[0] < _ROUNDING or not inside.success:
        tied = abs(directions[:, 0]) > math.sqrt(_ROUNDING)
        raise _instability_error(
            names[tied], "its edges keep a balance among those queues, so random arrivals drive them apart for ever"
        )
    commonest = np.flatnonzero(stays)[np.argsort(-own[stays], kind="stable")[:_TRIED]]
    spares = []
    for position in commonest:
        one_class_faster = -(np.arange(len(own)) == position).astype(float)
        spares.append(-_largest_slack(uses, stays, one_class_faster).fun * own[position])
    return float(min(*spares, rates.sum()))


def stability_margin(graph: Graph, rates: Array, patience: Array) -> float:
    """How much faster the tightest classes that never leave could arrive. Raises if no policy is stable."""
    return least_margin(graph, rates, np.isinf(patience)) if graph.two_sided else _margin(graph, rates, patience)
