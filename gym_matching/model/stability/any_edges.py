"""Stability in a market with no sides.

The classes that never leave must be served exactly: A f = λ on them, and A f ≤ λ on the others, for flows f ≥ 0. To
undo chance in every direction, their rates must lie strictly inside what such flows can serve. That holds if and only
if some flow uses every edge and leaves some of every impatient class, and the edges can move the patient queues in
every direction. Where impatient classes must meet in one edge, it is only necessary.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from gym_matching.errors import ModelError
from gym_matching.model.graph import Graph
from gym_matching.model.stability.patient import least_margin
from gym_matching.support import Array
from gym_matching.support.text import braces

_ROUNDING = 1e-9
_TRIED = 20  # This many of the commonest classes each get a program of their own, to find the margin.


def _most(uses: sparse.csr_array, stays: Array, along: Array) -> Any:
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


def _refusal(names: Array, cause: str) -> ModelError:
    return ModelError(
        f"No policy is stable: {braces(names)} never leaves, and {cause}. "
        "Give it a patience, change a rate, or add an edge."
    )


def _margin(graph: Graph, rates: Array, patience: Array) -> float:
    arriving = rates > 0
    usable = (graph.incidence @ ~arriving == 0) & (graph.incidence @ (patience == 0) <= 1)
    taken = sparse.csr_array(graph.incidence[np.flatnonzero(usable)][:, np.flatnonzero(arriving)].T, dtype=float)
    stays = np.isinf(patience[arriving])
    own = rates[arriving]
    names = np.array(graph.classes, object)[arriving][stays]
    if not stays.any():
        return math.inf
    patient = taken[np.flatnonzero(stays)]
    if (alone := patient.sum(axis=1) == 0).any():
        raise _refusal(names[alone], "has no edge that can ever fit")
    # Each flow counts in the rate of its rarest class, and each class in its own, so that rare ones weigh as much.
    rarest = rates[graph.ends[usable]].min(axis=1)
    uses = sparse.csr_array(sparse.diags_array(1 / own) @ taken @ sparse.diags_array(rarest))
    sizes, directions = np.linalg.eigh((patient @ patient.T).toarray())
    inside = _most(uses, stays, uses.sum(axis=1) + ~stays)
    if inside.success and -inside.fun <= _ROUNDING:
        shadow = inside.eqlin.marginals
        raise _refusal(
            names[shadow > _ROUNDING * abs(shadow).max()], "arrives at least as fast as its edges can take it"
        )
    if sizes[0] < _ROUNDING or not inside.success:
        tied = abs(directions[:, 0]) > math.sqrt(_ROUNDING)
        raise _refusal(names[tied], "its edges keep a balance among those queues, so chance drifts them apart for ever")
    commonest = np.flatnonzero(stays)[np.argsort(-own[stays], kind="stable")[:_TRIED]]
    spares = [-_most(uses, stays, -1.0 * (np.arange(len(own)) == kind)).fun * own[kind] for kind in commonest]
    return float(min(*spares, rates.sum()))


def margin_of(graph: Graph, rates: Array, patience: Array) -> float:
    """How much faster the tightest classes that never leave could arrive. Raises if no policy is stable."""
    return least_margin(graph, rates, np.isinf(patience)) if graph.two_sided else _margin(graph, rates, patience)
