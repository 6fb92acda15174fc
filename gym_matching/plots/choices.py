"""The figure `decisions`: how often policies cross-match, as a function of the workload."""

from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from gym_matching.arguments import whole_number
from gym_matching.errors import TooManyStatesError
from gym_matching.exact.optimum import solve
from gym_matching.lookup import ModelLike, as_slotted_model
from gym_matching.model import Model
from gym_matching.plots.canvas import REFERENCE_LINE, LineStyle, Plot, add_legend, finish, literal, new_plot, style
from gym_matching.plots.costs import relaxation_with_bottleneck
from gym_matching.plots.doubts import Doubts
from gym_matching.plots.visits import Visits, visits_of
from gym_matching.relaxations.workload import bottleneck_vector, cross_edges
from gym_matching.reports.entries import PoliciesLike, labelled_policies
from gym_matching.support import Progress

# A workload is left out if the probability of a feasible cross-match at it is no more than this.
_RARE = 1e-6
# Large open circles, through which the lines of the other policies still show.
_OPTIMUM_STYLE: LineStyle = {"color": "black", "marker": "o", "markersize": 9, "fillstyle": "none"}


class _Point(NamedTuple):
    workload: int
    cross_match_share: float  # Among the visits to this workload in which a cross-match is feasible.
    probability: float  # Of this workload.


def _points_by_workload(model: Model, visits: Visits) -> list[_Point]:
    xi = bottleneck_vector(model)
    queues_at_cross_edges = visits.states[:, model.ends[cross_edges(model)]]  # As (states, edges, ends).
    feasible_matches = queues_at_cross_edges.min(axis=2)
    can_cross_match = feasible_matches.max(axis=1) > 0
    does_cross_match = visits.matchings @ xi < 0

    workloads, workload_index = np.unique(visits.states @ xi, return_inverse=True)
    visited = np.bincount(workload_index, visits.probabilities)
    feasible = np.bincount(workload_index, visits.probabilities * can_cross_match)
    taken = np.bincount(workload_index, visits.probabilities * does_cross_match)
    return [
        _Point(int(workloads[index]), float(taken[index] / feasible[index]), float(visited[index]))
        for index in np.flatnonzero(feasible > _RARE)
    ]


def decisions(
    model: ModelLike = "NN",
    policies: PoliciesLike = ("h-mwt",),
    steps: int = 100_000,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plot:
    """Draw how often each policy makes a cross-match when one is feasible, against the workload.

    A cross-match gives supply that the bottleneck set of demand classes could use to a class outside that set. The
    states are weighted by each policy's own stationary distribution, so a line covers the workloads that its policy
    visits. The optimal policy is drawn too if `solve` can find it. An unstable policy is left out with a warning.

    Args:
        model: A `Model`, a scenario's name, a model file's path or an environment.
        policies: A mapping from labels to policies, a list of policies, or one policy.
        steps: The slots to simulate for a policy that has memory, makes random choices or visits too many states.
            Other policies are computed exactly.
        seed: Fixes such a simulation.
        progress: Called now and then with the fraction of the work that is done.

    Returns:
        A `Plot` with the columns `policy`, `workload`, `cross_match_share` and `workload_probability`.

    Raises:
        ModelError: The model is a market, or its graph is complete and so has no workload.
        PolicyError: A policy cannot run on this model.

    Example:
        >>> import gym_matching as gm
        >>> plot = gm.plots.decisions("N", "h-mwt:tau=3")
        >>> max(workload for policy, workload, share, _ in plot.rows if policy == "optimum" and share == 1)
        -7
    """
    entries = labelled_policies(policies, model)
    model = as_slotted_model(model, "This figure", "gm.benchmark")
    tau_star = relaxation_with_bottleneck(model).tau_star
    steps = whole_number(steps, "steps", 1)
    seed = whole_number(seed, "seed")

    title = f"Where policies cross-match on {model.name}"
    optimum_label = "optimum (solved)" if "optimum" in entries else "optimum"
    doubts = Doubts()
    try:
        solution = solve(model)
        doubts.add(optimum_label, *solution.warnings)
        drawn = {optimum_label: solution.policy, **entries}
    except TooManyStatesError:
        drawn = entries
        title += " (too large for an optimum)"

    plot, axes = new_plot(title, "workload W", "share of possible cross-matches taken")
    rows = []
    lowest_workload = min(-tau_star, 0)
    for number, (label, policy) in enumerate(drawn.items()):
        visits = visits_of(model, label, policy, steps, seed, doubts)
        if visits is None:
            continue
        points = _points_by_workload(model, visits)
        workloads = [point.workload for point in points]
        shares = [point.cross_match_share for point in points]
        look = style(number) if label in entries else _OPTIMUM_STYLE
        axes.plot(workloads, shares, label=literal(label), **look)
        rows += [(label, *point) for point in points]
        lowest_workload = min([lowest_workload, *workloads])
        if progress:
            progress((number + 1) / len(drawn))

    axes.axvline(-tau_star, label=f"−τ* = {-tau_star:.2f}", **REFERENCE_LINE | {"linestyle": ":"})
    axes.set(xlim=(lowest_workload - 1, max(4, tau_star / 3)), ylim=(-0.04, 1.04))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    add_legend(plot)
    return finish(plot, ("policy", "workload", "cross_match_share", "workload_probability"), rows, doubts.warnings)
