"""Where a policy's regret arises."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from gym_matching.plots.canvas import COLOURS, Plot, add_legend, literal, new_plot, style
from gym_matching.relaxations.workload import Workload, tight_workloads
from gym_matching.reports.diagnosis import Diagnosis
from gym_matching.reports.mistakes import Profile
from gym_matching.support import Array
from gym_matching.support.text import braces, figure

_NAMED = 4  # Kinds of mistake. The rest share one colour.
_SHOWN = 0.99  # The share of the regret that the axes cover.
_HATCHES = "", "//", "..", "xx", ""
_MOST_LINES = 6


def _labels(found: Diagnosis) -> list[str]:
    labels = [f"{each.what} ({figure(each.cost, like=found.cost)})" for each in found.mistakes[:_NAMED]]
    rest = sum(each.cost for each in found.mistakes[_NAMED:])
    return [*labels, f"other kinds ({figure(rest, like=found.cost)})"] if rest else labels


def _colour(kind: int) -> str:
    return COLOURS[kind] if kind < _NAMED else "#999999"


def _title(found: Diagnosis) -> str:
    return f"Where {found.policy} loses {figure(found.regret, like=found.cost)} on {found.model.name}"


def _summed(places: Array, profile: Profile) -> tuple[Array, Array]:
    """The distinct rows of `places` that hold most of the regret, and their regret as (rows, kinds)."""
    points, numbers = np.unique(places, axis=0, return_inverse=True)
    regrets = np.zeros((len(points), _NAMED + 1))
    np.add.at(regrets, (numbers.ravel(), profile.kinds.clip(max=_NAMED)), profile.costs)
    tails = (1 - _SHOWN) / 2, (1 + _SHOWN) / 2
    low, high = np.quantile(points, tails, axis=0, weights=regrets.sum(axis=1), method="inverted_cdf")
    shown = ((points >= low) & (points <= high)).all(axis=1)
    return points[shown], regrets[shown]


def _rows(points: Array, regrets: Array, labels: list[str]) -> list[tuple[object, ...]]:
    return [(*points[row].tolist(), labels[kind], float(regrets[row, kind])) for row, kind in np.argwhere(regrets)]


def _over_workload(found: Diagnosis, profile: Profile, workload: Workload) -> Plot:
    points, regrets = _summed((profile.states @ workload.xi)[:, None], profile)
    plot, axes = new_plot(_title(found), f"workload of {braces(workload.names, 5)}", "part of the regret")
    labels = _labels(found)
    for kind, label in enumerate(labels):
        look = {"color": _colour(kind), "hatch": _HATCHES[kind], "edgecolor": "white", "linewidth": 0}
        axes.bar(points[:, 0], regrets[:, kind], 0.85, regrets[:, :kind].sum(axis=1), label=literal(label), **look)
    axes.set_axisbelow(True)
    axes.set_xlim(points.min() - 2, points.max() + 2)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    plot.columns = ("workload", "mistake", "regret")
    plot.rows = [*_rows(points, regrets, labels)]
    return plot


def _over_queues(found: Diagnosis, profile: Profile) -> Plot:
    """The two queues that are longest where the regret arises. Each mark has the colour of its dearest mistake."""
    pair = np.sort(np.argsort(-(profile.costs @ profile.states), kind="stable")[:2])
    points, regrets = _summed(profile.states[:, pair], profile)
    title = f"{_title(found)}. A mark's area is its part."
    plot, axes = new_plot(title, *(f"queue of {found.model.graph.labels[i]}" for i in pair))
    labels = _labels(found)
    totals = regrets.sum(axis=1)
    largest = min(400.0, (230 / (np.ptp(points, axis=0).max() + 2)) ** 2 * 1.5)
    for kind, label in enumerate(labels):
        own = regrets.argmax(axis=1) == kind
        look = {"color": _colour(kind), "marker": style(kind)["marker"]}
        axes.scatter(*points[own].T, s=largest * totals[own] / totals.max(), linewidths=0, **look)
        axes.plot([], [], linestyle="", label=literal(label), **look)
    axes.set(
        xlim=(points[:, 0].min() - 1, points[:, 0].max() + 1), ylim=(points[:, 1].min() - 1, points[:, 1].max() + 1)
    )
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator(integer=True))
    plot.columns = ("first_queue", "second_queue", "mistake", "regret")
    plot.rows = [*_rows(points, regrets, labels)]
    return plot


def _growth(found: Diagnosis, opening: Array) -> Plot:
    model = found.model
    labels = found.model.graph.labels
    plot, axes = new_plot(f"{found.policy} is unstable on {model.name}", f"{model.step_name}s", "mean queue")
    shown = np.argsort(-opening[-1], kind="stable")[:_MOST_LINES]
    for number, i in enumerate(shown):
        axes.plot(opening[:, i], label=literal(labels[i]), markevery=0.1, **style(number))
    plot.columns = "step", "class", "mean_queue"
    plot.rows = [(step, labels[i], queue) for i in shown for step, queue in enumerate(opening[:, i].tolist())]
    return plot


def _telling_workload(found: Diagnosis) -> Workload | None:
    """A tight set whose workload the dearer half of the mistakes move, if there is one."""
    model = found.model

    def moved_cost(workload: Workload) -> float:
        moves = dict(zip(model.edges, workload.xi[model.ends].sum(axis=1), strict=True))
        return sum(
            each.cost
            for each in found.mistakes
            if sum(moves[edge] for edge in each.matched) != sum(moves[edge] for edge in each.held)
        )

    best = max(tight_workloads(model), key=moved_cost, default=None)
    return best if best and moved_cost(best) > 2 / 3 * found.regret else None


def mistakes(found: Diagnosis) -> Plot:
    """The regret of what `gm.diagnose` found, over the workload or the two queues that matter most.

    For an unstable policy, the queues as they grow.
    """
    if found.opening is not None:
        plot = _growth(found, found.opening)
    elif found.profile is None or not found.mistakes:
        plot, _ = new_plot(f"{found.policy} makes no mistake on {found.model.name}", "", "part of the regret")
        plot.columns = ("mistake", "regret")
        plot.rows = []
        return plot
    elif workload := _telling_workload(found):
        plot = _over_workload(found, found.profile, workload)
    else:
        plot = _over_queues(found, found.profile)
    add_legend(plot)
    return plot
