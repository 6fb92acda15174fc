"""Costs against the threshold, against time and against δ."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import EngFormatter, NullFormatter

from gym_matching.arguments import whole_number
from gym_matching.errors import ModelError
from gym_matching.exact.optima import stored_optimum
from gym_matching.lookup import ModelLike, as_slotted_model
from gym_matching.model import scenario
from gym_matching.plots.canvas import GUIDE, Plot, add_legend, literal, new_plot, style
from gym_matching.policy import make_policy
from gym_matching.relaxations.relaxation import Relaxation, relax
from gym_matching.reports.entries import labelled_policies
from gym_matching.simulation.estimate import DEFAULT_STEPS, LEAST_STEPS, evaluate
from gym_matching.simulation.replications import Plan, empty_queues, simulate
from gym_matching.support import Progress, share

_POINTS = 250


def with_bottleneck(model: ModelLike) -> Relaxation:
    bounds = relax(model)
    if not bounds.bottleneck:
        raise ModelError("A complete graph has no workload or threshold to draw. Choose another model.")
    return bounds


def _draw_estimates(axes: Any, points: Sequence[Sequence[Any]], label: str) -> None:
    """Rows of (x, y, half-width). Unstable points are left out."""
    finite = np.array([row[:3] for row in points if math.isfinite(row[1])], dtype=float).reshape(-1, 3)
    axes.errorbar(*finite.T, label=literal(label), **style(len(axes.containers)))


def threshold(
    model: ModelLike = "NN",
    taus: Sequence[float] | None = None,
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plot:
    """h-MWT's cost against τ, with τ* marked: the left of the paper's Figure 3."""
    model = as_slotted_model(model, "This figure", "gm.benchmark")
    bounds = with_bottleneck(model)
    if taus is None:
        taus = np.unique(np.linspace(0, max(6, round(2.15 * bounds.tau_star)), 31).round()).astype(int).tolist()
    plot, axes = new_plot(f"h-MWT on {model.name}", "threshold τ", "long-run mean of c·X")
    plot.columns = ("tau", "cost", "half_width", "stable")
    plot.rows = []
    for number, tau in enumerate(taus):
        policy = make_policy("h-mwt", model, tau=tau)
        estimate = evaluate(model, policy, steps, seed, progress=share(progress, number, len(taus)))
        plot.rows.append((tau, estimate.mean, estimate.half_width, estimate.stable))
    _draw_estimates(axes, plot.rows, "h-MWT")
    axes.axvline(bounds.tau_star, **GUIDE, linestyle="--", label=f"τ* = {bounds.tau_star:.2f}")
    if optimum := stored_optimum(model):
        axes.axhline(optimum, **GUIDE, linestyle=":", label="optimum")
    add_legend(plot)
    return plot


def policies(
    model: ModelLike = "NN",
    policies: Any = ("h-mwt", "maxweight", "priority"),
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plot:
    """The plain running average of c·Q on one stream of arrivals: the right of the paper's Figure 3."""
    entries = labelled_policies(policies, model)
    model = as_slotted_model(model, "This figure", "gm.benchmark")
    steps = whole_number(steps, "steps", LEAST_STEPS)
    seed = whole_number(seed, "seed")
    times = np.unique(np.arange(_POINTS + 1) * steps // _POINTS)
    plot, axes = new_plot(f"Policies on {model.name}, on the same arrivals", "slots", "running average of c·Q")
    plot.columns = ("policy", "slots", "running_average")
    plot.rows = []
    for number, (label, policy) in enumerate(entries.items()):
        part = share(progress, number, len(entries))
        run = simulate(
            model, policy, empty_queues(model, 1), seed, Plan(np.diff(times).tolist(), 0, part, may_stop=False)
        )
        averages = np.cumsum(run.costs[:, 0] * run.slots) / times[1:]
        axes.plot(times[1:], averages, label=literal(label), markevery=(5 + 7 * number % 30, 30), **style(number))
        plot.rows += [(label, *point) for point in zip(times[1:].tolist(), averages.tolist(), strict=True)]
    axes.set(xlim=(0, steps), ylim=(0, None))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    add_legend(plot)
    return plot


def _spaced(values: Sequence[float]) -> list[float]:
    """Those of the values whose labels have room on a logarithmic axis."""
    kept = [min(values)]
    gap = (max(values) / min(values)) ** 0.1
    for value in sorted(values):
        kept += [value] * (value > gap * kept[-1])
    return kept


def regret(
    deltas: Sequence[float] = (0.05, 0.02, 0.01, 0.007, 0.005, 0.003),
    policies: Sequence[str] = ("h-mwt", "maxweight"),
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plot:
    """Cost minus η̂* on NN as δ falls. Theorem 2.6 says that it stays bounded for h-MWT."""
    plot, axes = new_plot("Regret on NN as traffic gets heavier", "δ", "long-run cost − η̂*")
    plot.columns = ("policy", "delta", "regret", "half_width", "cost", "eta_hat", "stable")
    plot.rows = []
    for name in policies:
        for delta in deltas:
            model = scenario("NN", delta)
            part = share(progress, len(plot.rows), len(policies) * len(deltas))
            estimate = evaluate(model, name, steps, seed, progress=part)
            bound = relax(model).eta_hat
            plot.rows.append(
                (
                    name,
                    delta,
                    estimate.mean - bound,
                    estimate.half_width,
                    estimate.mean,
                    bound,
                    estimate.stable,
                )
            )
        _draw_estimates(axes, [row[1:] for row in plot.rows[-len(deltas) :]], name)
    axes.set(xscale="log", ylim=(0, None))
    axes.set_xticks(ticks := _spaced(deltas), [f"{delta:g}" for delta in ticks])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.invert_xaxis()
    add_legend(plot)
    return plot
