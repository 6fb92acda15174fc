"""Whether a model meets the assumptions of Theorem 2.6, in plain words."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gym_matching.model.model import Model
from gym_matching.model.stability.cuts import LISTED_CLASSES, TIGHT_RATIO, demand_set
from gym_matching.relaxations.workload import Workload, bottleneck, cross_edges, examined_sets
from gym_matching.support.text import braces

_HEAVY_TRAFFIC_QUEUE = 3.0  # With σ²/2δ below this, the traffic is called light.
_THEOREM_MATCHES = 4  # The least `max_matches` for which the theorem holds.


class TightSet(NamedTuple):
    """A demand set's class names and its drift δ."""

    names: tuple[str, ...]
    delta: float


@dataclass(frozen=True)
class Assumptions:
    """The tightest demand sets, and whether (A1) and (A3) hold. None means that they do not apply."""

    tightest_sets: tuple[TightSet, ...]
    a1: bool | None
    a3: bool | None
    explanation: tuple[str, ...]


def _tightest_sets(model: Model, count: int) -> tuple[TightSet, ...]:
    """(A1) covers every proper set. Of those that reach all supply, the tightest lack a single class."""
    all_demand = set(range(len(model.demand)))
    sets = list(examined_sets(model))
    if len(all_demand) > 1:
        rarest = np.argsort(model.rates[: len(all_demand)], kind="stable")[:count].tolist()
        sets += [demand_set(model.graph, model.rates, all_demand - {i}) for i in rarest]
    tightest = sorted(dict.fromkeys(sets), key=lambda found: round(found.delta, 12))[:count]
    return tuple(TightSet(tuple(model.classes[i] for i in found.demand), found.delta) for found in tightest)


def _one_bottleneck(model: Model, workload: Workload, next_set: TightSet) -> tuple[bool, str]:
    """(A1) is about a family of models with δ → 0. For one model, the test is that no other set is tight."""
    ratio = next_set.delta / workload.delta
    if ratio < TIGHT_RATIO - 1e-9:
        return False, (
            f"(A1) fails: it asks for one bottleneck, but {braces(next_set.names)} (δ = {next_set.delta:.4g}) "
            f"competes with {braces(workload.names)} (δ = {workload.delta:.4g})."
        )
    scope = "" if len(model.demand) <= LISTED_CLASSES else " among the sets that minimum cuts found"
    return True, (
        f"(A1) holds{scope}: {braces(workload.names)} is the only bottleneck, and the next set's δ is "
        f"{ratio:.3g} times as large."
    )


def _cross_arrivals(model: Model) -> tuple[bool, str]:
    """(A3) as the proof uses it: the two ends of some cross edge arrive in the same slot."""
    cross = model.ends[cross_edges(model)]
    chances = model.joint[cross[:, 0], cross[:, 1] - len(model.demand)]
    if not chances.any():
        return False, "(A3) fails: the two ends of a cross-match never arrive in the same slot."
    demand, supply = (model.classes[i] for i in cross[chances.argmax()])
    return True, (
        f"(A3) holds: the ends of the cross-match {demand}-{supply} arrive together with probability "
        f"{chances.max():.3g}."
    )


def check_assumptions(model: Model, count: int = 5) -> Assumptions:
    """Check (A1) and (A3), and list the `count` tightest sets."""
    sets = _tightest_sets(model, count)
    workload = bottleneck(model)
    if workload is None:
        note = "The graph is complete, so (A1) and (A3) do not apply. Matching each pair at once is optimal."
        return Assumptions(sets, None, None, (note,))
    next_set = next(each for each in sets if each.names != workload.names)
    a1, about_a1 = _one_bottleneck(model, workload, next_set)
    a3, about_a3 = _cross_arrivals(model)
    if fault := model.why_no_policy_is_stable:
        meaning = f"But {fault}."
    elif not (a1 and a3):
        meaning = "So h-MWT has no guarantee here, and may be far from the optimum. η̂* is still a lower bound."
    elif model.max_matches < _THEOREM_MATCHES:
        meaning = f"But Theorem 2.6 needs max_matches of at least {_THEOREM_MATCHES}, so h-MWT has no guarantee here."
    else:
        meaning = "So Theorem 2.6 applies: with suitable constants, h-MWT stays within a constant of η̂* as δ falls."
        if workload.scale < _HEAVY_TRAFFIC_QUEUE:
            meaning += " Traffic is light here, so that constant may be a large share of the cost."
    return Assumptions(sets, a1, a3, (about_a1, about_a3, meaning))
