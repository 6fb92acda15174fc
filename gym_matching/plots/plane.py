"""The figure `workloads`: a policy over two workloads, with the switching curves of their joint relaxation.

A decision idles a set of demand classes if it gives supply that the set could use to a class outside it, which raises
the set's workload.
"""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gym_matching.arguments import whole_number
from gym_matching.errors import ModelError, PolicyError
from gym_matching.lookup import ModelLike, as_slotted_model
from gym_matching.model import Model
from gym_matching.plots.canvas import AXES_POINTS, CLASSES_IN_LABEL, Plot, add_legend, finish, literal, new_plot, style
from gym_matching.plots.doubts import Doubts
from gym_matching.plots.visits import Visits, visits_of
from gym_matching.relaxations.closed_sets import closed_workloads
from gym_matching.relaxations.joint.growth import Budget, Joint, extended_relaxation, single_relaxation
from gym_matching.reports.entries import PoliciesLike, labelled_policies
from gym_matching.support import Array, Progress
from gym_matching.support.text import braces

# The accuracy and the most cells of the joint relaxation, which is solved only as well as a picture needs.
_TOLERANCE = 1e-3
_MOST_CELLS = 200_000
# The two sets are chosen among this many.
_CANDIDATE_SETS = 6
# The quantiles of each workload between which it is drawn. The curves lie at low workloads, so less is cut there.
_SHOWN_QUANTILES = ((1 - 0.97) / 6, 0.97)
# The most values of each workload at which the switching curves are traced.
_MOST_GRID_POINTS = 500
# A point with no more than this probability is not drawn.
_RARE = 1e-7
# Most slots offer no chance to idle, so a point counts as idling if it does so in more than one of this many visits.
_VISITS_PER_IDLING = 10

# The four kinds of decision. Idling both sets has the sum of the numbers of idling each.
_IDLES_NEITHER = 0
_IDLES_FIRST = 1
_IDLES_SECOND = 2
_IDLES_BOTH = 3
_DECISION_LABELS = "holds back", "idles the first set", "idles the second set", "idles both"


class _Points(NamedTuple):
    """The pairs of workloads that a policy visits."""

    workloads: Array  # As (points, 2).
    probabilities: Array
    idling_shares: Array  # The share of the visits to each point in which each set is idled, as (points, 2).
    decisions: Array  # The kind of decision that each point is drawn as.


def workloads(
    model: ModelLike = "W",
    policies: PoliciesLike = ("lookahead",),
    steps: int = 100_000,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plot:
    """Draw what one policy does at each pair of workloads that it visits, for a model with two bottlenecks.

    The axes are the workloads of two sets of demand classes: the main bottleneck, and the set that raises its lower
    bound most. A policy idles a set when it gives supply that the set could use to another class. A mark shows idling
    if that happens in more than a tenth of the visits, and is larger the more often it is visited. The lines are the
    switching curves of the joint relaxation, which idles each set beyond that set's curve.

    Args:
        model: A `Model`, a scenario's name, a model file's path or an environment.
        policies: One policy, alone or as the only entry of a list or a mapping.
        steps: The slots to simulate for a policy that has memory, makes random choices or visits too many states.
            Other policies are computed exactly.
        seed: Fixes such a simulation.
        progress: Called with 1.0 when the work is done.

    Returns:
        A `Plot` with the columns `first_workload`, `second_workload`, `probability`, `idles_first` and `idles_second`.

    Raises:
        ModelError: The model is a market, or has fewer than two workloads.
        PolicyError: The policy cannot run on this model, or is found to be unstable.
        ValueError: There is not exactly one policy.

    Example:
        >>> import gym_matching as gm
        >>> plot = gm.plots.workloads("W", "fcfs", steps=30_000)
        >>> plot.columns[:3]
        ('first_workload', 'second_workload', 'probability')
    """
    entries = labelled_policies(policies, model)
    model = as_slotted_model(model, "A picture of workloads", "gm.benchmark")
    if len(entries) != 1:
        raise ValueError(f"This figure shows one policy, not {len(entries)}. Draw each in turn.")
    label, policy = entries.popitem()
    joint = _best_pair(model)
    vectors = np.array([workload.xi for workload in joint.workloads])
    doubts = Doubts()
    visits = visits_of(model, label, policy, whole_number(steps, "steps", 1), whole_number(seed, "seed"), doubts)
    if visits is None:
        raise PolicyError(f"An unstable policy has no steady state to draw. {doubts.warnings[0]}")
    points = _points_visited(visits, vectors)

    low, high = np.quantile(
        points.workloads, _SHOWN_QUANTILES, axis=0, weights=points.probabilities, method="inverted_cdf"
    )
    high = high + 1
    in_range = ((points.workloads >= low) & (points.workloads <= high)).all(axis=1)
    shown = in_range & (points.probabilities > _RARE)
    # The margin leaves room for a curve that lies just beyond the last points.
    low = points.workloads[shown].min(axis=0) - 2

    x_label, y_label = (_axis_label(model, vector) for vector in vectors)
    plot, axes = new_plot(f"{label} on {model.name}", x_label, y_label)
    _draw_points(axes, points, shown, cell_width=AXES_POINTS / (high - low).max())
    _draw_switching_curves(axes, joint, vectors, low, high)
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator(integer=True))
    add_legend(plot)

    columns = ("first_workload", "second_workload", "probability", "idles_first", "idles_second")
    rows = [
        (*points.workloads[index].tolist(), float(points.probabilities[index]), *points.idling_shares[index].tolist())
        for index in np.flatnonzero(shown)
    ]
    if progress:
        progress(1.0)
    return finish(plot, columns, rows, doubts.warnings)


def _best_pair(model: Model) -> Joint:
    """The joint relaxation of the first set and of whichever other set gives the highest bound with it."""
    sets = closed_workloads(model)
    budget = Budget(lambda joint: True, _MOST_CELLS)
    pairs = []
    for other in sets[1:_CANDIDATE_SETS]:
        alone = single_relaxation(model, sets[0], _TOLERANCE)
        if pair := extended_relaxation(model, alone, other, _TOLERANCE, budget):
            pairs.append(pair)
    if not pairs:
        raise ModelError(f"{model.name} has fewer than two workloads to draw. The figure `decisions` shows one.")
    return max(pairs, key=lambda pair: pair.solution.bound)


def _axis_label(model: Model, vector: Array) -> str:
    names = [model.classes[index] for index in np.flatnonzero(vector > 0)]
    return f"workload of {braces(names, CLASSES_IN_LABEL)}"


def _points_visited(visits: Visits, vectors: Array) -> _Points:
    """Group the visits by their two workloads. `vectors` has the workload vector of each set as a row."""
    workloads, point_of_visit = np.unique(visits.states @ vectors.T, axis=0, return_inverse=True)
    idles = visits.matchings @ vectors.T < 0
    decision_of_visit = idles @ [_IDLES_FIRST, _IDLES_SECOND]
    by_decision = np.zeros((len(workloads), len(_DECISION_LABELS)))
    np.add.at(by_decision, (point_of_visit.ravel(), decision_of_visit), visits.probabilities)
    probabilities = by_decision.sum(axis=1)

    idling = by_decision[:, _IDLES_FIRST:]
    idles_often = idling.sum(axis=1) > probabilities / _VISITS_PER_IDLING
    decisions = np.where(idles_often, _IDLES_FIRST + idling.argmax(axis=1), _IDLES_NEITHER)
    idles_each = by_decision[:, [_IDLES_FIRST, _IDLES_SECOND]] + by_decision[:, [_IDLES_BOTH]]
    return _Points(workloads, probabilities, idles_each / probabilities[:, None], decisions)


def _draw_points(axes: Axes, points: _Points, shown: Array, cell_width: float) -> None:
    # The most visited point fills its cell. The fourth root and the floor keep rare points visible.
    relative_areas = 0.15 + 0.85 * (points.probabilities / points.probabilities.max()) ** 0.25
    areas = cell_width**2 * relative_areas
    for decision in np.unique(points.decisions[shown]):
        chosen = shown & (points.decisions == decision)
        x, y = points.workloads[chosen].T
        look = style(decision)
        label = _DECISION_LABELS[decision]
        axes.scatter(x, y, s=areas[chosen], color=look["color"], marker=look["marker"], linewidths=0, label=label)


def _relaxation_idling(joint: Joint, vectors: Array, workloads: Array) -> Array:
    """How far the relaxation raises each of these pairs of workloads, as (points, 2)."""
    # The solver works on a box of cells, in coordinates of its own. A point outside the box takes the nearest cell.
    solution = joint.solution
    box = solution.box
    least_squares, *_ = np.linalg.lstsq(vectors.T, solution.moves.forms.T, rcond=None)
    to_box = least_squares.round().astype(int)
    cells = (workloads @ to_box).clip(box.low, box.high) - box.low
    target_numbers = solution.targets[cells @ box.strides]
    targets = np.column_stack(np.unravel_index(target_numbers, box.shape))
    return np.asarray((targets - cells) @ np.linalg.inv(to_box))


def _draw_switching_curves(axes: Axes, joint: Joint, vectors: Array, low: Array, high: Array) -> None:
    """For each set, the border of the region in which the relaxation idles it."""
    spacing = 1 + (high - low) // _MOST_GRID_POINTS
    grid = np.mgrid[low[0] : high[0] + 1 : spacing[0], low[1] : high[1] + 1 : spacing[1]]
    grid_points = grid.reshape(2, -1).T.astype(int)
    raised_by = _relaxation_idling(joint, vectors, grid_points).T.reshape(grid.shape)
    is_idled = raised_by > 0.5  # The amounts are whole numbers, up to rounding.
    for which, dashes, region in zip(("first", "second"), ("-", "--"), is_idled, strict=True):
        axes.contour(*grid, region.astype(float), [0.5], colors="black", linestyles=dashes, linewidths=1.2)
        # A contour has no entry in the legend, so an empty line stands for it.
        axes.plot([], [], color="black", linestyle=dashes, label=literal(f"relaxation, {which} set"))
