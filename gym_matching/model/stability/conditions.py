"""The two reasons for which no policy at all is stable, in words."""

import numpy as np

from gym_matching.errors import ModelError
from gym_matching.model.graph import Graph
from gym_matching.model.stability.cuts import DemandSet
from gym_matching.support import Array
from gym_matching.support.text import braces

_NO_MARGIN = 1e-12  # A δ this small is the rounding of zero.


def check_ncond(graph: Graph, rates: Array, given: Array, cuts: list[DemandSet]) -> None:
    """Raise if the tightest of `cuts` breaks NCond. `given` holds the rates as the user wrote them."""
    if not cuts:
        return
    worst = cuts[0]
    if worst.delta > _NO_MARGIN:
        return

    def rate(members: tuple[int, ...], side: slice) -> str:
        text = f"{rates[list(members)].sum():.4g}"
        if np.allclose(given, rates, rtol=1e-9, atol=0):
            return text
        return f"{text} ({given[list(members)].sum():,g} of {given[side].sum():,g} as given)"

    demand = braces(graph.classes[i] for i in worst.demand)
    supply = braces(graph.classes[i] for i in worst.supply)
    split = len(graph.demand)
    raise ModelError(
        f"NCond fails, so no policy is stable. It is worst for demand {demand}, which arrives at rate "
        f"{rate(worst.demand, np.s_[:split])} while its supply {supply} arrives at rate "
        f"{rate(worst.supply, np.s_[split:])}: short by {max(0.0, round(-worst.delta, 12)):.3g}. "
        "Raise that supply, lower that demand, or add an edge."
    )


def match_limit_fault(graph: Graph, joint: Array) -> str:
    """Why the match limit leaves no policy stable, or "" if it does not.

    One match a slot only keeps pace with the arrivals, so the total queue never falls. It rises whenever a slot has
    nothing to match, and that keeps happening if a pair can arrive that shares no edge.
    """
    if graph.max_matches > 1:
        return ""
    unmatchable = joint > 0
    unmatchable[graph.ends[:, 0], graph.ends[:, 1] - len(graph.demand)] = False
    if not unmatchable.any():
        return ""
    d, s = np.argwhere(unmatchable)[0]
    return (
        f"with max_matches=1 no policy is stable, because the queues never shrink, and grow when "
        f"{graph.demand[d]} and {graph.supply[s]} arrive with nothing to match. Raise max_matches to 2 or more"
    )
