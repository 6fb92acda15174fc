"""The figures `threshold`, `policies` and `regret`: costs against the threshold, against time and against δ."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, NullFormatter

from gym_matching.arguments import whole_number
from gym_matching.errors import ModelError
from gym_matching.exact.optima import stored_optimum
from gym_matching.lookup import ModelLike, as_slotted_model
from gym_matching.model import scenario
from gym_matching.plots.canvas import REFERENCE_LINE, Plot, add_legend, finish, literal, new_plot, style
from gym_matching.plots.doubts import LEFT_OUT, Doubts
from gym_matching.policy import make_policy
from gym_matching.relaxations.relaxation import Relaxation, relax
from gym_matching.reports.contradictions import highest_cost, lies_below, withheld
from gym_matching.reports.entries import PoliciesLike, labelled_policies
from gym_matching.simulation.evaluation import DEFAULT_STEPS, LEAST_STEPS, evaluate
from gym_matching.simulation.replications import Plan, empty_queues, simulate
from gym_matching.support import Progress, share
from gym_matching.support.text import sentence

# By default, at most this many thresholds are drawn.
_THRESHOLD_COUNT = 31
# They reach this multiple of τ*, which gives 0 to 30 on NN.
_THRESHOLD_REACH = 2.15
# Where τ* is small, they still reach this value.
_LEAST_LAST_THRESHOLD = 6
# The points on a line of running averages.
_AVERAGE_POINTS = 250
# One in this many of those points has a marker.
_MARKER_SPACING = 30
# Two ticks of a logarithmic axis stand at least this share of its length apart.
_TICK_SPACING = 0.1


class _ErrorBar(NamedTuple):
    x: float
    y: float
    half_width: float


def relaxation_with_bottleneck(model: ModelLike) -> Relaxation:
    """The model's workload relaxation, for a figure that needs a workload."""
    relaxation = relax(model)
    if not relaxation.bottleneck:
        raise ModelError("A complete graph has no workload or threshold to draw. Choose another model.")
    return relaxation


def _draw_estimates(axes: Axes, bars: Sequence[_ErrorBar], label: str) -> None:
    """One more line with error bars. The points of an unstable policy are left out."""
    finite = [bar for bar in bars if math.isfinite(bar.y)]
    x, y, half_widths = np.array(finite, dtype=float).reshape(-1, len(_ErrorBar._fields)).T
    axes.errorbar(x, y, half_widths, label=literal(label), **style(len(axes.containers)))


def _default_thresholds(tau_star: float) -> list[int]:
    last = max(_LEAST_LAST_THRESHOLD, round(_THRESHOLD_REACH * tau_star))
    return sorted({round(tau) for tau in np.linspace(0, last, _THRESHOLD_COUNT).tolist()})


def threshold(
    model: ModelLike = "NN",
    taus: Sequence[float] | None = None,
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plot:
    """Draw the long-run cost of h-MWT against its threshold τ, as on the left of the paper's Figure 3.

    The threshold that the paper recommends is marked, and so is the optimum if it is stored.

    Args:
        model: A `Model`, a scenario's name, a model file's path or an environment.
        taus: The thresholds. The default is up to 31 whole numbers, from 0 to about twice the recommended one.
        steps: The slots to simulate for each threshold.
        seed: Fixes the arrivals, which are the same for every threshold.
        progress: Called now and then with the fraction of the work that is done.

    Returns:
        A `Plot` with the columns `tau`, `cost`, `half_width` and `stable`.

    Raises:
        ModelError: The model is a market, or its graph is complete and so has no threshold.

    Example:
        >>> import gym_matching as gm
        >>> plot = gm.plots.threshold("N", taus=[3, 7], steps=100_000)
        >>> [(tau, round(cost, 1)) for tau, cost, _, _ in plot.rows]
        [(3, 18.9), (7, 17.7)]
    """
    model = as_slotted_model(model, "This figure", "gm.benchmark")
    tau_star = relaxation_with_bottleneck(model).tau_star
    if taus is None:
        taus = _default_thresholds(tau_star)

    optimum = stored_optimum(model)
    doubts = Doubts()
    rows = []
    bars = []
    for number, tau in enumerate(taus):
        policy = make_policy("h-mwt", model, tau=tau)
        estimate = evaluate(model, policy, steps, seed, progress=share(progress, number, len(taus)))
        label = f"τ = {tau:g}"
        doubts.add_estimate(label, estimate)
        if optimum is not None and estimate.stable and lies_below(highest_cost(estimate), optimum, model):
            doubts.add(label, sentence(withheld("the optimum", "this cost")))
            optimum = None
        rows.append((tau, estimate.mean, estimate.half_width, estimate.stable))
        bars.append(_ErrorBar(tau, estimate.mean, estimate.half_width))

    plot, axes = new_plot(f"h-MWT on {model.name}", "threshold τ", "long-run holding cost per step")
    _draw_estimates(axes, bars, "h-MWT")
    axes.axvline(tau_star, label=f"τ* = {tau_star:.2f}", **REFERENCE_LINE | {"linestyle": "--"})
    if optimum is not None:
        axes.axhline(optimum, label="optimum", **REFERENCE_LINE | {"linestyle": ":"})
    add_legend(plot)
    return finish(plot, ("tau", "cost", "half_width", "stable"), rows, doubts.warnings)


def policies(
    model: ModelLike = "NN",
    policies: PoliciesLike = ("h-mwt", "maxweight", "priority"),
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plot:
    """Draw each policy's running average cost on one stream of arrivals, as on the right of the paper's Figure 3.

    The cost is c·Q, that of the items which still wait after each decision. The average starts from empty queues and
    uses no control variates, so it converges far more slowly than the estimate of `evaluate`. Each policy is
    also evaluated, and one that is unstable is left out with a warning.

    Args:
        model: A `Model`, a scenario's name, a model file's path or an environment.
        policies: A mapping from labels to policies, a list of policies, or one policy.
        steps: The slots to simulate for each policy.
        seed: Fixes the arrivals, which are the same for every policy.
        progress: Called now and then with the fraction of the work that is done.

    Returns:
        A `Plot` with the columns `policy`, `slots` and `running_average`.

    Raises:
        ModelError: The model is a market.
        PolicyError: A policy cannot run on this model.

    Example:
        >>> import gym_matching as gm
        >>> plot = gm.plots.policies("N", ["h-mwt", "maxweight"], steps=100_000)
        >>> [policy for policy, slots, _ in plot.rows if slots == 100_000]
        ['h-mwt', 'maxweight']
    """
    entries = labelled_policies(policies, model)
    model = as_slotted_model(model, "This figure", "gm.benchmark")
    steps = whole_number(steps, "steps", LEAST_STEPS)
    seed = whole_number(seed, "seed")
    borders = np.unique(np.arange(_AVERAGE_POINTS + 1) * steps // _AVERAGE_POINTS)
    times = borders[1:]

    plot, axes = new_plot(f"Policies on {model.name}, on the same arrivals", "slots", "running average of c·Q")
    doubts = Doubts()
    rows = []
    for number, (label, policy) in enumerate(entries.items()):
        own_progress = share(progress, number, len(entries))
        if not doubts.passes_stability_test(label, model, policy, steps, seed, share(own_progress, 0, 2)):
            continue
        plan = Plan(np.diff(borders).tolist(), 0, share(own_progress, 1, 2), may_stop=False)
        run = simulate(model, policy, empty_queues(model, 1), seed, plan)
        window_totals = run.costs[:, 0] * run.window_steps
        averages = np.cumsum(window_totals) / times
        # Each line's markers start at another point, so that lines which coincide can still be told apart.
        first_marker = 5 + (7 * number) % _MARKER_SPACING
        axes.plot(times, averages, label=literal(label), markevery=(first_marker, _MARKER_SPACING), **style(number))
        rows += [(label, time, average) for time, average in zip(times.tolist(), averages.tolist(), strict=True)]

    axes.set(xlim=(0, steps), ylim=(0, None))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    add_legend(plot)
    return finish(plot, ("policy", "slots", "running_average"), rows, doubts.warnings)


def _spaced_ticks(values: Sequence[float]) -> list[float]:
    """Those of the values whose labels have room on a logarithmic axis."""
    least_ratio = (max(values) / min(values)) ** _TICK_SPACING
    ticks = [min(values)]
    for value in sorted(values):
        if value > least_ratio * ticks[-1]:
            ticks.append(value)
    return ticks


def regret(
    deltas: Sequence[float] = (0.05, 0.02, 0.01, 0.007, 0.005, 0.003),
    policies: Sequence[str] = ("h-mwt", "maxweight"),
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plot:
    """Draw how far each policy's cost lies above the paper's lower bound on the scenario NN, as traffic gets heavier.

    The paper's Theorem 2.6 says that this difference stays bounded for h-MWT as the margin δ falls to zero.

    Args:
        deltas: The values of δ, the margin by which supply exceeds demand at the bottleneck.
        policies: The names of the policies. Each is built anew for each δ.
        steps: The slots to simulate for each point.
        seed: Fixes the arrivals.
        progress: Called now and then with the fraction of the work that is done.

    Returns:
        A `Plot` with the columns `policy`, `delta`, `regret`, `half_width`, `cost`, `eta_hat` and `stable`.

    Raises:
        ModelError: No policy is stable at one of the values of δ.
        PolicyError: A name is unknown.

    Example:
        >>> import gym_matching as gm
        >>> plot = gm.plots.regret([0.05, 0.02], ["h-mwt"], steps=100_000)
        >>> [(delta, round(regret)) for _, delta, regret, *_ in plot.rows]
        [(0.05, 6), (0.02, 6)]
    """
    plot, axes = new_plot("Regret on NN as traffic gets heavier", "δ", "long-run cost − η̂*")
    doubts = Doubts()
    rows: list[tuple[object, ...]] = []
    for name in policies:
        bars = []
        for delta in deltas:
            model = scenario("NN", delta)
            own_progress = share(progress, len(rows), len(policies) * len(deltas))
            estimate = evaluate(model, name, steps, seed, progress=own_progress)
            eta_hat = relax(model).eta_hat
            excess = estimate.mean - eta_hat
            label = f"{name} at δ = {delta:g}"
            doubts.add_estimate(label, estimate)
            if lies_below(highest_cost(estimate), eta_hat, model):
                doubts.add(label, "Its cost lies below η̂*, which no long-run cost can.", LEFT_OUT)
                excess = math.nan
            rows.append((name, delta, excess, estimate.half_width, estimate.mean, eta_hat, estimate.stable))
            bars.append(_ErrorBar(delta, excess, estimate.half_width))
        _draw_estimates(axes, bars, name)

    axes.set(xscale="log", ylim=(0, None))
    ticks = _spaced_ticks(deltas)
    axes.set_xticks(ticks, [f"{delta:g}" for delta in ticks])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.invert_xaxis()
    add_legend(plot)
    return finish(plot, ("policy", "delta", "regret", "half_width", "cost", "eta_hat", "stable"), rows, doubts.warnings)
