"""The figure `mistakes`: where a policy's regret arises, or how the queues of an unstable policy grow."""

from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from gym_matching.plots.canvas import (
    AXES_POINTS,
    CLASSES_IN_LABEL,
    COLOURS,
    Plot,
    add_legend,
    finish,
    literal,
    new_plot,
    style,
)
from gym_matching.relaxations.workload import Workload, tight_workloads
from gym_matching.reports.diagnosis import Diagnosis
from gym_matching.reports.mistakes import RegretByState
from gym_matching.support import Array
from gym_matching.support.text import braces, figure

# The kinds of mistake that get a colour of their own. The rest share grey.
_NAMED_KINDS = 4
_KIND_COLOURS = (*COLOURS[:_NAMED_KINDS], "#999999")
_KIND_HATCHES = "", "//", "..", "xx", ""
# The share of the regret that each axis covers.
_SHOWN_SHARE = 0.99
# The regret is drawn against a workload if the mistakes that change this workload make up more than this share of it.
_WORKLOAD_SHARE = 2 / 3
# The area of the largest mark, in square typographic points.
_LARGEST_MARK = 400.0
# The most queues that are drawn for an unstable policy.
_MOST_LINES = 6


class _RegretByPoint(NamedTuple):
    points: Array  # The distinct positions on the axes, as (points, axes).
    regrets: Array  # The regret at each, as (points, kinds of mistake).


def mistakes(found: Diagnosis) -> Plot:
    """Draw where the regret in a diagnosis arises, by kind of mistake.

    The regret is drawn against a workload if most of it comes from mistakes that change that workload, and else against
    the two queues that matter most. For an unstable policy, the figure shows the queues as they grow.

    Args:
        found: What `diagnose` returned.

    Returns:
        A `Plot`. Its columns are `workload`, or `first_queue` and `second_queue`, and then `mistake` and `regret`. For
        an unstable policy they are `step`, `class` and `mean_queue`.

    Example:
        >>> import gym_matching as gm
        >>> plot = gm.plots.mistakes(gm.diagnose("N", "h-mwt:tau=3", jobs=1))
        >>> plot.columns
        ('workload', 'mistake', 'regret')
    """
    if found.opening is not None:
        return _growing_queues(found, found.opening)
    if found.profile is None or not found.mistakes:
        return _no_mistakes(found)
    if workload := _explaining_workload(found):
        return _over_workload(found, found.profile, workload)
    return _over_queues(found, found.profile)


def _explaining_workload(diagnosis: Diagnosis) -> Workload | None:
    """The workload of a tight set of classes that most of the regret comes from changing, if there is one."""
    model = diagnosis.model

    def regret_from_changing(workload: Workload) -> float:
        change_by_edge = dict(zip(model.edges, workload.xi[model.ends].sum(axis=1), strict=True))
        costs = []
        for mistake in diagnosis.mistakes:
            actual_change = sum(change_by_edge[edge] for edge in mistake.matched)
            optimal_change = sum(change_by_edge[edge] for edge in mistake.held)
            if actual_change != optimal_change:
                costs.append(mistake.cost)
        return sum(costs)

    best = max(tight_workloads(model), key=regret_from_changing, default=None)
    if best is not None and regret_from_changing(best) > _WORKLOAD_SHARE * diagnosis.regret:
        return best
    return None


def _title(diagnosis: Diagnosis) -> str:
    regret = figure(diagnosis.regret, like=diagnosis.cost)
    return f"Where {diagnosis.policy} loses {regret} on {diagnosis.model.name}"


def _kind_labels(diagnosis: Diagnosis) -> list[str]:
    named = diagnosis.mistakes[:_NAMED_KINDS]
    labels = [f"{mistake.what} ({figure(mistake.cost, like=diagnosis.cost)})" for mistake in named]
    other_cost = sum(mistake.cost for mistake in diagnosis.mistakes[_NAMED_KINDS:])
    if other_cost:
        labels.append(f"other kinds ({figure(other_cost, like=diagnosis.cost)})")
    return labels


def _regret_by_point(positions: Array, profile: RegretByState) -> _RegretByPoint:
    """Add up the regret of the states that share a position. Far positions with little regret are left out."""
    points, point_of_state = np.unique(positions, axis=0, return_inverse=True)
    regrets = np.zeros((len(points), _NAMED_KINDS + 1))
    np.add.at(regrets, (point_of_state.ravel(), profile.kinds.clip(max=_NAMED_KINDS)), profile.costs)
    quantiles = (1 - _SHOWN_SHARE) / 2, (1 + _SHOWN_SHARE) / 2
    low, high = np.quantile(points, quantiles, axis=0, weights=regrets.sum(axis=1), method="inverted_cdf")
    shown = ((points >= low) & (points <= high)).all(axis=1)
    return _RegretByPoint(points[shown], regrets[shown])


def _rows(points: Array, regrets: Array, labels: list[str]) -> list[tuple[object, ...]]:
    return [(*points[row].tolist(), labels[kind], float(regrets[row, kind])) for row, kind in np.argwhere(regrets)]


def _over_workload(diagnosis: Diagnosis, profile: RegretByState, workload: Workload) -> Plot:
    """Bars of regret at each value of the workload, stacked by kind of mistake."""
    workloads = profile.states @ workload.xi
    points, regrets = _regret_by_point(workloads[:, None], profile)
    labels = _kind_labels(diagnosis)

    x_label = f"workload of {braces(workload.names, CLASSES_IN_LABEL)}"
    plot, axes = new_plot(_title(diagnosis), x_label, "part of the regret")
    for kind, label in enumerate(labels):
        axes.bar(
            points[:, 0],
            regrets[:, kind],
            width=0.85,
            bottom=regrets[:, :kind].sum(axis=1),
            label=literal(label),
            color=_KIND_COLOURS[kind],
            hatch=_KIND_HATCHES[kind],
            edgecolor="white",
            linewidth=0,
        )
    axes.set_axisbelow(True)
    axes.set_xlim(points.min() - 2, points.max() + 2)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    add_legend(plot)
    return finish(plot, ("workload", "mistake", "regret"), _rows(points, regrets, labels), diagnosis.warnings)


def _over_queues(diagnosis: Diagnosis, profile: RegretByState) -> Plot:
    """Marks over the two queues that are longest where the regret arises, each coloured as its most costly mistake."""
    weighted_lengths = profile.costs @ profile.states
    longest_two = np.sort(np.argsort(-weighted_lengths, kind="stable")[:2])
    points, regrets = _regret_by_point(profile.states[:, longest_two], profile)
    labels = _kind_labels(diagnosis)
    totals = regrets.sum(axis=1)
    x, y = points.T

    x_label, y_label = (f"queue of {diagnosis.model.graph.labels[index]}" for index in longest_two)
    plot, axes = new_plot(f"{_title(diagnosis)}. A mark's area is its part.", x_label, y_label)
    # The largest mark is a little larger than one cell of the grid of queue lengths.
    cell_width = AXES_POINTS / (np.ptp(points, axis=0).max() + 2)
    largest_area = min(_LARGEST_MARK, 1.5 * cell_width**2)
    areas = largest_area * totals / totals.max()
    for kind, label in enumerate(labels):
        of_kind = regrets.argmax(axis=1) == kind
        colour = _KIND_COLOURS[kind]
        marker = style(kind)["marker"]
        axes.scatter(x[of_kind], y[of_kind], s=areas[of_kind], linewidths=0, color=colour, marker=marker)
        # An empty line gives the legend a mark of the usual size.
        axes.plot([], [], linestyle="", label=literal(label), color=colour, marker=marker)
    axes.set(xlim=(x.min() - 1, x.max() + 1), ylim=(y.min() - 1, y.max() + 1))
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator(integer=True))
    add_legend(plot)
    columns = ("first_queue", "second_queue", "mistake", "regret")
    return finish(plot, columns, _rows(points, regrets, labels), diagnosis.warnings)


def _growing_queues(diagnosis: Diagnosis, mean_queues: Array) -> Plot:
    """The longest queues over the first steps. `mean_queues` is (steps, classes)."""
    model = diagnosis.model
    plot, axes = new_plot(f"{diagnosis.policy} is unstable on {model.name}", f"{model.step_name}s", "mean queue")
    longest = np.argsort(-mean_queues[-1], kind="stable")[:_MOST_LINES]
    rows = []
    for number, index in enumerate(longest):
        label = model.graph.labels[index]
        axes.plot(mean_queues[:, index], label=literal(label), markevery=0.1, **style(number))
        rows += [(step, label, queue) for step, queue in enumerate(mean_queues[:, index].tolist())]
    add_legend(plot)
    return finish(plot, ("step", "class", "mean_queue"), rows, diagnosis.warnings)


def _no_mistakes(diagnosis: Diagnosis) -> Plot:
    finding = "has no known regret" if diagnosis.optimum is None else "makes no mistake"
    plot, _ = new_plot(f"{diagnosis.policy} {finding} on {diagnosis.model.name}", "", "part of the regret")
    return finish(plot, ("mistake", "regret"), [], diagnosis.warnings)
