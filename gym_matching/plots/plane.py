"""A policy over two workloads, with the switching curves of their joint relaxation."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from gym_matching.arguments import whole_number
from gym_matching.errors import ModelError
from gym_matching.lookup import ModelLike, as_slotted_model
from gym_matching.model import Model
from gym_matching.plots.canvas import Plot, add_legend, literal, new_plot, style
from gym_matching.plots.choices import visits
from gym_matching.relaxations.closed_sets import closed_workloads
from gym_matching.relaxations.joint.growth import Budget, Joint, extended, first
from gym_matching.reports.entries import labelled_policies
from gym_matching.support import Array, Progress
from gym_matching.support.text import braces

_TOLERANCE = 1e-3
_CELLS = 200_000
_CANDIDATES = 6
_SHOWN = 0.97  # The share of the time that the picture covers, on each axis.
_NAMES = "holds back", "idles the first set", "idles the second set", "idles both"


def _best_pair(model: Model) -> Joint:
    sets = closed_workloads(model)
    budget = Budget(lambda joint: True, _CELLS)
    trials = (
        extended(model, first(model, sets[0], _TOLERANCE), each, _TOLERANCE, budget) for each in sets[1:_CANDIDATES]
    )
    pairs = [pair for pair in trials if pair]
    if not pairs:
        raise ModelError(f"{model.name} has fewer than two workloads to draw. The figure `decisions` shows one.")
    return max(pairs, key=lambda pair: pair.solution.bound)


def _relaxation_idles(joint: Joint, xis: Array, grid: Array) -> Array:
    """How far the relaxation raises each workload from these, as (points, 2). The nearest cell stands for any."""
    solution = joint.solution
    box = joint.solution.box
    forward = np.linalg.lstsq(xis.T, solution.moves.forms.T, rcond=None)[0].round().astype(int)
    places = (grid @ forward).clip(box.low, box.high) - box.low
    moved = np.column_stack(np.unravel_index(solution.targets[places @ box.strides], box.shape)) - places
    return np.asarray(moved @ np.linalg.inv(forward))


def workloads(
    model: ModelLike = "W",
    policies: Any = ("lookahead",),
    steps: int = 100_000,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plot:
    """What one policy mostly does at each pair of workloads that it visits. The larger the mark, the more often.

    The relaxation idles a set beyond that set's curve. `steps` and `seed` are as in `decisions`.
    """
    entries = labelled_policies(policies, model)
    model = as_slotted_model(model, "A picture of workloads", "gm.benchmark")
    if len(entries) != 1:
        raise ValueError(f"This figure shows one policy, not {len(entries)}. Draw each in turn.")
    ((label, policy),) = entries.items()
    joint = _best_pair(model)
    xis = np.array([each.xi for each in joint.workloads])
    states, matchings, chances = visits(model, policy, whole_number(steps, "steps", 1), whole_number(seed, "seed"))
    points, place = np.unique(states @ xis.T, axis=0, return_inverse=True)
    shares = np.zeros((len(points), 4))
    np.add.at(shares, (place.ravel(), (matchings @ xis.T < 0) @ [1, 2]), chances)
    weights = shares.sum(axis=1)
    # Most slots offer nothing to idle, so a point counts as idling if it does so in a tenth of its visits.
    kinds = np.where(shares[:, 1:].sum(axis=1) > weights / 10, 1 + shares[:, 1:].argmax(axis=1), 0)
    low, high = np.quantile(points, [(1 - _SHOWN) / 6, _SHOWN], axis=0, weights=weights, method="inverted_cdf")
    high = high + 1
    shown = (weights > 1e-7) & ((points >= low) & (points <= high)).all(axis=1)
    low = points[shown].min(axis=0) - 2
    names = [f"workload of {braces((model.classes[i] for i in np.flatnonzero(xi > 0)), 5)}" for xi in xis]
    plot, axes = new_plot(f"{label} on {model.name}", *names)
    plot.columns = "first_workload", "second_workload", "probability", "idles_first", "idles_second"
    idles = (shares[:, [1, 2]] + shares[:, [3]]) / weights[:, None]
    plot.rows = [
        (*point, *rest)
        for point, rest in zip(points[shown].tolist(), np.column_stack([weights, idles])[shown].tolist(), strict=True)
    ]
    largest = (230 / (high - low).max()) ** 2
    for kind in np.unique(kinds[shown]):
        own = shown & (kinds == kind)
        look = style(kind)
        sizes = largest * (0.15 + 0.85 * (weights[own] / weights.max()) ** 0.25)
        axes.scatter(
            *points[own].T, s=sizes, color=look["color"], marker=look["marker"], linewidths=0, label=_NAMES[kind]
        )
    grid = np.mgrid[low[0] : high[0] + 1, low[1] : high[1] + 1]
    raised = _relaxation_idles(joint, xis, grid.reshape(2, -1).T.astype(int)).T.reshape(grid.shape)
    for which, dashes, idling in zip(("first", "second"), ("-", "--"), raised > 0.5, strict=True):
        axes.contour(*grid, idling.astype(float), [0.5], colors="black", linestyles=dashes, linewidths=1.2)
        axes.plot([], [], color="black", linestyle=dashes, label=literal(f"relaxation, {which} set"))
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator(integer=True))
    add_legend(plot)
    if progress:
        progress(1.0)
    return plot
